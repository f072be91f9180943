"""Side-by-side runs against other solvers. Run one with ``python -m benchmarks NAME``."""
