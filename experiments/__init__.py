"""Running a swarm and judging it: once, over a grid of settings, or in search of faults."""
