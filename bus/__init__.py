"""Talk between nodes: the envelope, dedup, peers' clocks, the link model and the ZeroMQ transport."""
