"""Nonnegative models, and the materials of a scene."""
