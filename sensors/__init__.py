"""Samples, a codec per device, the serial driver, and the clock pre-filter."""
