"""Potentials that are not written in JAX: NumPy functions, CosmoTransitions classes and tables."""
