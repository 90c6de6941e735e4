"""Keeps a run in its folder: starts it, records it, and catches up after a stop."""
