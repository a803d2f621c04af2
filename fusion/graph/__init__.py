"""The mathematics of merging pose graphs. It starts at merging.py, and docs/merge.md tells it in prose."""
