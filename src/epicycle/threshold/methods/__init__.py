"""The ways to compute a reproduction number, one to a module."""
