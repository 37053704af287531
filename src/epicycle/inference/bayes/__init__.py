"""Posteriors: MCMC for the deterministic model, and particle MCMC for the stochastic one."""
