"""Reads the maps that a mission can have. Whatever its format, a map becomes walls that are line segments."""
