"""Where the elements are, and the directions that they tell apart."""
