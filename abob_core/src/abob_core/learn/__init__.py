"""Decides and learns, with no I/O and no clock."""
