"""A QP-MPC with penalties on overlapping events, and the search that solves it."""
