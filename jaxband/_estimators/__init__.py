"""Kernels, density estimators, their tables, known mixtures and bandwidth rules."""
