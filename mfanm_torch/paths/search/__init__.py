"""The search over sets of paths: add, drop and split."""
