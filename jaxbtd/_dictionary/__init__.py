"""Online dictionaries: many low-rank atoms, of which each slice uses a few."""
