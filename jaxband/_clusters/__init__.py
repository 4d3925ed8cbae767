"""Modal clustering and its uncertainty."""
