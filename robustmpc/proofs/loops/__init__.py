"""The checks on a given loop whose plant has real parameters."""
