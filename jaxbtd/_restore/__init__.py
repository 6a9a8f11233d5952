"""`restore`: the clean, complete tensor."""
