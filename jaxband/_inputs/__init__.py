"""Checks of the caller's input, on the host, with errors that name the cause."""
