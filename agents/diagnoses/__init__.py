"""What a node finds wrong with its own inputs, and the words for it."""
