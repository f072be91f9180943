"""Closed-loop simulation, Monte-Carlo studies, timing benchmarks and their plots."""
