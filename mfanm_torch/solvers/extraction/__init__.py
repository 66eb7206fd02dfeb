"""From the moments that a solver returns to the directions of paths."""
