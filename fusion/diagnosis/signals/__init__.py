"""The compiled parts, which screen the ranges, keep the last minute, and fix positions from ranges alone."""
