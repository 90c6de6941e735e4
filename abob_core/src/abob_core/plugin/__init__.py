"""All that a plugin implements or is given, and how it is found."""
