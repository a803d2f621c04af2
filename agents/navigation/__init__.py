"""The behaviour `navigate`: Partial Swarm SLAM and its baselines. docs/missions.md describes them; start at navigate.py."""
