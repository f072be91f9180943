"""MPC by one quadratic program per step."""
