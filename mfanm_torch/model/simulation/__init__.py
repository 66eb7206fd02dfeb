"""Synthetic channels, their bounds, and the errors of estimates against them."""
