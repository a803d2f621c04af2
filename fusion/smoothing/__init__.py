"""Batch estimation with hindsight: all robots' tracks, the calibration and the noise, from one robust factor graph."""
