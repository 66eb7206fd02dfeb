"""The training configs that made the shipped networks."""
