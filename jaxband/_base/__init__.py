"""Helpers that know nothing of densities: compilation, batching, small matrices, statuses."""
