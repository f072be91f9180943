"""Change lanes in a side wind. The second set-point is off the road, so the car stops short of the edge."""

import numpy as np

import robustmpc as rm


def bicycle(speed: float) -> tuple[list, list, list]:
    wheelbase = 2.7
    return [[0, speed], [0, 0]], [0, speed / wheelbase], [1, 0]  # the wind adds a sideways speed


system = rm.PolytopicSystem.from_parameters(bicycle, {"speed": 20}, dt=0.1)
system = system.labelled(["offset (m)", "heading (rad)"], ["steering (rad)"])
tube = rm.TubeMPC(
    system,
    Q=[1, 0],
    R=1000,
    horizon=20,
    w_bounds=(-0.2, 0.2),
    u_bounds=(-0.03, 0.03),
    rate_bounds=(-0.005, 0.005),
    x_bounds=([-1, -0.15], [4.5, 0.15]),
)
run = rm.simulate(tube, system, [0, 0], 150, set_points=np.repeat([[3.5, 0], [6, 0], [0, 0]], 50, axis=0), seed=1)

print(f"{rm.verify_stability(tube, [0, 0]).verdict}; the largest offset is {run.states[:, 0].max():.2f} m of 4.5")
run.plot().savefig("lane_change.png")
