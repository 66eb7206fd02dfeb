"""A path's atom, as a product of one factor for each axis of the data."""
