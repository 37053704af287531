"""Expressions as a graph: parsing, derivatives, and evaluation on arrays or intervals."""
