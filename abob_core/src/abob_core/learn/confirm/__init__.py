"""Compares a configuration with the baseline on fresh rounds."""
