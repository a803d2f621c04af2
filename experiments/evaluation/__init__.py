"""What a run leaves behind: its result files, and the metrics that are computed from them."""
