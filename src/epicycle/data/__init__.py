"""From the tables, dates and grids that users have to clean series."""
