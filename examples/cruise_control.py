"""Bring a car to 25 m/s with no steady error, though its mass and its drag are uncertain."""

import robustmpc as rm


def car(mass: float, drag: float) -> tuple[float, float]:
    return -drag / mass, 1 / mass


system = rm.PolytopicSystem.from_parameters(car, {"mass": (1200, 1600), "drag": (30, 45)}, dt=0.5)
system = system.labelled(["speed (m/s)"], ["force (N)"])
mpc = rm.RobustMPC(system, Q=1, R=1e-6, set_point=[25], offset_free=True, u_bounds=(-2000, 3000))

loaded = rm.PolytopicSystem.from_parameters(car, {"mass": 1550, "drag": 43}, dt=0.5)
run = rm.simulate(mpc, loaded, [20], 80)

print(
    f"{rm.verify_stability(mpc, [20]).verdict}; it ends at {run.states[-1, 0]:.3f} m/s with {run.inputs[-1, 0]:.0f} N"
)
run.plot().savefig("cruise_control.png")
