"""What the search minimises: the marginal likelihood, with priors on the count and the model."""
