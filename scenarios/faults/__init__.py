"""The faults: as a file states them, when each acts, and what they do to samples."""
