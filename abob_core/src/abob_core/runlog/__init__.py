"""The run log: one folder for each run, holding one SQLite database."""
