"""Control problems written as matrix inequalities."""
