"""Questions about a closed loop. These modules gather evidence, and `robustmpc.proofs` judges it."""
