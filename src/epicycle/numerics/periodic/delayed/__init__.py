"""Periodic linear systems in which some unknowns are left after a fixed wait, and not at a rate."""
