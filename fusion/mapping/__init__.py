"""The mathematics of multi-robot SLAM: cutting a track into submaps, merging them all, and localising on the map."""
