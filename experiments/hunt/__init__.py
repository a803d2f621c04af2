"""`covey hunt`: a search for the faults that break a scenario's expectations."""
