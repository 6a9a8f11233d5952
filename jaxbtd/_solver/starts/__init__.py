"""The quick answer: blocks and ranks read off the space that the slices span."""
