"""An agent's part in mapping together: its submaps as records, and the merging as a job that runs aside."""
