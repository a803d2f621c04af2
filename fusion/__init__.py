"""The mathematics, with no I/O: the pose filter, the world model, mapping, pose graphs and the survey of anchors."""
