"""Sets a result against its truth."""
