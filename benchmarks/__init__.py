"""Measurements of accuracy, speed and memory, each beside its target. Run them with `make accept`."""
