"""Robust MPC by one LMI problem per step, and its offline table."""
