"""Talk between nodes: the envelope, dedup, peers' clocks, replicated records, the link model and ZeroMQ."""
