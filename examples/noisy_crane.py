"""Move a crane's load from noisy measurements of the trolley and the swing, and keep the swing under 0.05 rad."""

import robustmpc as rm


def crane(rope: float) -> tuple[list, list, list]:
    A = [[0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, 1], [0, 0, -9.81 / rope, 0]]
    return A, [0, 1, 0, -1 / rope], [0, 0, 0, 1 / rope]  # the wind accelerates the load


system = rm.PolytopicSystem.from_parameters(crane, {"rope": 5}, dt=0.25)
system = system.labelled(["trolley (m)", "speed (m/s)", "swing (rad)", "turning (rad/s)"], ["acceleration (m/s²)"])
tube = rm.TubeMPC(
    system,
    Q=[1, 0, 400, 0],
    R=4,
    horizon=30,
    w_bounds=(-0.02, 0.02),
    u_bounds=(-0.6, 0.6),
    x_bounds=([None, -1, -0.05, None], [None, 1, 0.05, None]),
    output=[[1, 0, 0, 0], [0, 0, 1, 0]],
    noise_bounds=([-0.005, -0.001], [0.005, 0.001]),
    estimate_bounds=([-0.005, -0.001, -0.001, -0.001], [0.005, 0.001, 0.001, 0.001]),
    set_point=[6, 0, 0, 0],
)
run = rm.simulate(tube, system, [0, 0, 0, 0], 80, seed=1)

print(f"{rm.verify_stability(tube, [0, 0, 0, 0]).verdict}; the largest swing is {abs(run.states[:, 2]).max():.3f} rad")
run.plot(states=["trolley", "speed", "swing"]).savefig("noisy_crane.png")
