"""Results as plots: one module for each package of analyses."""
