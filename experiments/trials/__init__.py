"""Runs on virtual time of which only the metrics are kept, as sweeps and hunts need them."""
