"""The shares of basins, the barriers between them, and how shares differ by condition."""
