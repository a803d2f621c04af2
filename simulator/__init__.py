"""The simulated world: the only place that knows the truth. It does no I/O."""
