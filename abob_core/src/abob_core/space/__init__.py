"""Knobs, configurations, and how people write them."""
