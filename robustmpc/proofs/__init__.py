"""Every check that decides a verdict. Nothing here imports a solver: evidence comes in, and a verdict goes out."""
