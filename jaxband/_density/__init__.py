"""Kernels, the kernel sum, density estimates, known mixtures and bandwidths."""
