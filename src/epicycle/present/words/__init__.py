"""Results in words: one module for each package of analyses."""
