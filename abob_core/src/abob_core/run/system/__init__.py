"""Reaches the system that a job names, and measures it."""
