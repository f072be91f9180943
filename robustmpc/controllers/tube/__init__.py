"""Tube MPC: a QP-MPC whose limits are tightened for a bounded disturbance, and for an observer's error."""
