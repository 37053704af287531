"""From text to an immutable model, and from the model to its linearisation."""
