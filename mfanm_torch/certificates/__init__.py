"""Dual certificates: proofs that a set of paths is the unique optimum."""
