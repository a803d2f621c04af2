"""Emulated serial devices, played on ptys."""
