"""The entry points and their results: the only place where the caller's units appear."""
