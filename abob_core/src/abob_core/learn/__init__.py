"""Decides what to run and learns from it, with no I/O and no clock.

A run goes through `planner.Planner`, and a script that asks and tells goes through `tuner.Tuner`.
"""
