"""A controller whose designs come from the user, and are checked against the plant."""
