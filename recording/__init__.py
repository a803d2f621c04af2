"""MCAP recordings in and out, and importers for log folders and public data sets."""
