"""From an ideal channel to what is measured, and the normal equations through that map."""
