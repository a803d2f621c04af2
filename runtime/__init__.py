"""The process that runs one node: its drivers, sockets, recorder and ROS 2."""
