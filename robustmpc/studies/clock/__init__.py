"""A line in clock time: its simulator, the rules and controllers that run it, and its recorded days."""
