"""The computation-time tables."""
