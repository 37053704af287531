"""Equilibria and periodic orbits of thousands of equations, with no dense matrix.

`equilibrium` and `orbit` are the two ways in. Both take a `field.LongField`, and give a confirmed `field.Settled`.
"""
