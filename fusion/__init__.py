"""The mathematics of finding a pose. docs/methods.md tells it in prose."""
