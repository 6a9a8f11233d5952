"""The one solver: the problem, the criterion, the starts, the two refiners and the search."""
