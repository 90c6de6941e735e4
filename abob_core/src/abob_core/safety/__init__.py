"""Keeps a live system from being left mis-tuned."""
