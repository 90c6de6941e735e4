"""Says a result to a person, or to a shell."""
