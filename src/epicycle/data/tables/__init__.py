"""Tables as users have them: layouts, columns, values and units."""
