"""The `gp` bandit in a run that grows: it searches the whole space from the baseline."""
