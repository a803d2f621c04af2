"""Anchors' places from the ranges between them. docs/survey.md tells it in prose."""
