"""Anchor self-calibration: the anchors' positions from the ranges between them. docs/survey.md describes it."""
