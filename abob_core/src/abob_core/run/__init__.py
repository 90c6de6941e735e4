"""A run: the orchestrator, and the parts that it is handed."""
