"""What every controller is asked, read once: weights, limits, memory, the target under a load, and the estimator."""
