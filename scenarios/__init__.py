"""Scenarios and what runs them: the simulated world, faults, virtual time, emulation, replay and results."""
