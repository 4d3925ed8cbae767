"""Helpers that know nothing of statistics: control flow, batching, small matrices, pair sums."""
