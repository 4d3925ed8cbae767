"""Draws of the error of an estimated line, one file a method."""
