"""The behaviour `navigate`: Partial Swarm SLAM and its baselines. See docs/missions.md, then navigate.py."""
