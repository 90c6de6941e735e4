"""Tells a harmful configuration from an incident that hits every configuration alike."""
