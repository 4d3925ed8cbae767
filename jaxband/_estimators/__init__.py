"""Kernels, density estimators, their tables, and bandwidth rules."""
