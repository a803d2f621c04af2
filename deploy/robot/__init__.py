"""The process that runs one node on a physical robot."""
