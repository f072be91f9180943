"""Checks that need no trust in a solver: certificates, terminal conditions, invariant sets."""
