"""The three papers, computed again through the public interface."""
