"""Optimisation of shapes and bandwidths with optax."""
