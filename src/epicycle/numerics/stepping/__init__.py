"""The integrators of initial value problems."""
