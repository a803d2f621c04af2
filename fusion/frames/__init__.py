"""Relative localisation: a swarm finds one frame from its ranges and its motion. Start at `constellation.py`."""
