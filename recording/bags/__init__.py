"""ROS 1 and ROS 2 bags as logs. docs/bags.md says which topics are taken."""
