"""Periodic problems: Floquet multipliers, and orbits."""
