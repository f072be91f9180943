"""Balance a pole of uncertain length with a table of gains, whose look-up runs no solver."""

import numpy as np

import robustmpc as rm


def cart_pole(length: float) -> tuple[list, list]:
    g, cart, pole = 9.81, 1.0, 0.1
    A = [[0, 1, 0, 0], [0, 0, -pole * g / cart, 0], [0, 0, 0, 1], [0, 0, (cart + pole) * g / (cart * length), 0]]
    return A, [0, 1 / cart, 0, -1 / (cart * length)]


system = rm.PolytopicSystem.from_parameters(cart_pole, {"length": (0.4, 0.6)}, dt=0.02)
system = system.labelled(["position (m)", "speed (m/s)", "angle (rad)", "turning (rad/s)"], ["force (N)"])
mpc = rm.RobustMPC(system, Q=[4, 0, 25, 0], R=0.01, u_bounds=(-10, 10))

x0 = np.array([0.5, 0, 0.1, 0])
table = mpc.tabulate([x0 * 0.6**k for k in range(5)])
run = rm.simulate(table, system, x0, 250, seed=1)

print(
    f"{len(table)} ellipsoids, {table.check().verdict}; a look-up takes {1e6 * np.median(run.seconds):.0f} microseconds"
)
rm.plot_set(table, run, states=("position", "angle")).savefig("cart_pole.png")
