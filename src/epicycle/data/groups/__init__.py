"""Tables by group, such as a contact matrix or the population of each town. `tables.indexed` is the way in."""
