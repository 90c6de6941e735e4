"""What the context signals say: which workload runs, and what the load does to a metric."""
