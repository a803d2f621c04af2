"""Running a scenario many times: sweeps over seeds and settings, and the hunt for faults that break it."""
