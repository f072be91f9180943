"""Closed-loop simulation, Monte-Carlo studies and their plots."""
