"""Block terms of any multilinear rank, in tensors of any order."""
