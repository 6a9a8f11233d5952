"""Data sets that are fitted together."""
