"""What the rounds of a run say, as numbers. Nothing here draws."""
