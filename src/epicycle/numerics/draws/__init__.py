"""Exact random variates for compiled code, drawn for a block of particles at a time."""
