"""Decides whether what a robot has heard fits one pose, or several that lie far apart."""
