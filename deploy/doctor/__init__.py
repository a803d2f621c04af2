"""`covey doctor`: why nothing comes out of a node, and how to fix it."""
