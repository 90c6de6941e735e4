"""Reports on a run: its result, its status, warnings and Prometheus metrics."""
