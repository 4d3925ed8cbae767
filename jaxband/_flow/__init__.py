"""Vector fields and their integral lines."""
