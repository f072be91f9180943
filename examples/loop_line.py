"""Regulate a metro loop whose trains lose 2 to 7 s at every station, with the limits proved under that loss."""

import numpy as np

import robustmpc as rm
from robustmpc.metro import LoopLine

line = LoopLine(stations=8, trains=5, arrival_rate=(0.2, 0.5), boarding_time=0.2)
trains = [f"train {5 - k}" for k in range(5)]
system = line.system().labelled(
    [f"earlier delay {k} (s)" for k in range(3)] + [f"{train} delay (s)" for train in trains],
    [f"{train} input (s)" for train in trains],
)
mpc = rm.RobustMPC(system, Q=0.1, R=0.1, u_bounds=(-20, 25), w_bounds=(2, 7))

delays = np.array([0, 0, 0, 0, 0, 25, 0, 0])
run = rm.simulate(mpc, system, delays, 16, seed=1)

print(f"{rm.verify_stability(mpc, delays).verdict}; {run.guarantees.count('certified')} of 16 steps are certified")
run.plot(states=["train 3 delay", "train 4 delay"], inputs=["train 3 input"]).savefig("loop_line.png")
