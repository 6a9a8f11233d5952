"""What a fitted model is good for: `project` and `uncertainty`."""
