"""What stands around a node and does its I/O: recording, real time, jobs and logs."""
