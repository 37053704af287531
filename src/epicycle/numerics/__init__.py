"""Arrays in, arrays out. Nothing here knows any epidemiology."""
