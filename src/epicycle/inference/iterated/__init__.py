"""Maximum likelihood for a model with chance in its process, by iterated filtering."""
