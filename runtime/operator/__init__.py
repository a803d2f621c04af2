"""A node's end of the operator's commands: `covey status`, `stop`, `resume` and `send`."""
