"""A node's part in the shared world model: what it writes of its own views, and reads of all the records."""
