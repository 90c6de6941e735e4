"""Builds the bandit of a run, and the hierarchy of ABoB."""
