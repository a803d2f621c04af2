"""The mathematics of mapping together: cutting a run into submaps, merging all of them, and following the result."""
