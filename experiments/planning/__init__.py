"""From a scenario to the plan of a run: its nodes, their settings and their lives."""
