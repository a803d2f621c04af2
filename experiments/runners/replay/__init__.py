"""`covey replay`: the same nodes on a log, or on the recordings of an earlier result."""
