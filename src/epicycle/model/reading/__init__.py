"""The stages from the text of a model file to its structure."""
