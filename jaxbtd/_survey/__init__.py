"""`survey`: models of growing size, and the one that the data supports."""
