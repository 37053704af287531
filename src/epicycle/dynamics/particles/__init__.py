"""The one stochastic engine: it carries many particles of a model through time, exactly or by steps."""
