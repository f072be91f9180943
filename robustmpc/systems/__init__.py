"""Systems and sets, and the reading of users' arguments into checked arrays."""
