"""All that the search sees of the data: `B^H B`, `B^H Y` and a scan."""
