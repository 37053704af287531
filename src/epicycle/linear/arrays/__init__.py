"""The linear problem of a large model, on vectors."""
