"""The evidence of a set of paths, and its local optimum."""
