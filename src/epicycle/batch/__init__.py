"""Many R0s at once: sweeps, uncertainty and maps."""
