"""Dates, labels of periods, and the folding of records into a year."""
