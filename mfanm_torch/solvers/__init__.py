"""Solvers of the multi-frequency atomic norm problem."""
