"""How long a change takes to show, and what it costs."""
