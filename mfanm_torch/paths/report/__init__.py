"""From fits to what users get: paths in their units, error bars and clusters."""
