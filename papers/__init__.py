"""The papers' published numbers, recomputed. Run ``python -m papers``."""
