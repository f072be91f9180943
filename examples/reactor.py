"""Prove a QP-MPC stable on an exothermic stirred-tank reactor, linearised at its unstable steady state."""

import numpy as np

import robustmpc as rm


def reactor(temperature: float) -> tuple[np.ndarray, np.ndarray]:
    dilution, cooling, heating, activation = 1.0, 2.09, 209.2, 8750.0  # per minute, per minute, K·L/mol and K
    rate = 7.2e10 * np.exp(-activation / temperature)
    concentration = dilution / (dilution + rate)
    sensitivity = rate * concentration * activation / temperature**2
    A = [[-dilution - rate, -sensitivity], [heating * rate, heating * sensitivity - dilution - cooling]]
    return np.array(A) / 60, np.array([0, cooling]) / 60


system = rm.PolytopicSystem.from_parameters(reactor, {"temperature": 350}, dt=3)
system = system.labelled(["concentration error (mol/L)", "temperature error (K)"], ["coolant change (K)"])
qp = rm.QPMPC(
    system,
    Q=[0, 1],
    R=0.1,
    horizon=15,
    u_bounds=(-20, 20),
    x_bounds=([-0.4, -8], [0.4, 8]),
    terminal_cost="auto",
    terminal_set="auto",
)

x0 = [0.1, 4]
print(rm.verify_stability(qp, x0))
rm.plot_set(qp, rm.simulate(qp, system, x0, 100)).savefig("reactor.png")
