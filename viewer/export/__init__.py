"""A result for other tools: as an MCAP file in Foxglove's schemas, or its inputs as a log folder."""
