"""Paths in a fixed amount of work, which exports and trains end to end."""
