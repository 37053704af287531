"""From counts of cases to parameters."""
