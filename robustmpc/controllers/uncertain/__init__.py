"""The core of a tube MPC for an uncertain plant: its gains, their directions, its QP and its plans."""
