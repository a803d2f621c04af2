"""The agent and the anchor, their messages and behaviours, and the shell that runs one in real time."""
