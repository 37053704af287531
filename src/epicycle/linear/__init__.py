"""From a model to its linear problem: the disease-free state, F and V, and kernels."""
