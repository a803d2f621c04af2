"""A node's side of ROS 2."""
