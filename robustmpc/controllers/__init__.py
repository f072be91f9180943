"""Controllers: robust LMI-MPC with its offline table, QP-MPC, and the search over overlapping pairs."""
