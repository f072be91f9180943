"""A QP-MPC step beside DAQP, PIQP and OSQP, each called directly, set up once and warm-started where it can be."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, expm, solve_discrete_are

import robustmpc as rm
from lmi.arrays import Array
from lmi.solvers.threads import one_thread
from robustmpc.files.output import markdown_text

_U, _X = 0.5, 4.0
_TURNS = 5  # the solvers take turns, so that a drift in the machine's speed affects them alike
Law = Callable[[Array], Array]


def masses(count: int) -> tuple[Array, Array]:
    """The oscillating masses of Wang and Boyd (2010), with a force between each two of them."""
    springs = np.eye(count, k=1) + np.eye(count, k=-1) - 2 * np.eye(count)
    forces = np.kron(np.eye(count // 2), [[1], [-1]])
    rates = np.block([[0 * springs, np.eye(count), 0 * forces], [springs, 0 * springs, forces]])
    held = expm(0.5 * np.pad(rates, ((0, count // 2), (0, 0))))[: 2 * count]
    return held[:, : 2 * count], held[:, 2 * count :]


def with_daqp(A: Array, B: Array, P: Array, length: int) -> Law:
    import daqp

    (n, m), powers = B.shape, [np.linalg.matrix_power(A, k) for k in range(length + 1)]
    free = np.vstack(powers[1:])
    forced = np.block([[powers[i - j] @ B if j <= i else 0 * B for j in range(length)] for i in range(length)])
    weighed = forced.T @ block_diag(np.eye(n * (length - 1)), P)
    slope, sides, model = weighed @ free, np.repeat([_U, _X], [length * m, length * n]), daqp.Model()
    model.setup(weighed @ forced + np.eye(length * m), np.zeros(length * m), forced, sides, -sides)
    shift = np.vstack([np.zeros((length * m, n)), free])

    def law(x: Array) -> Array:
        moved = shift @ x
        model.update(f=slope @ x, bupper=sides - moved, blower=-sides - moved)
        return model.solve()[0][:m]

    return law


def _sparse(A: Array, B: Array, P: Array, length: int) -> tuple[Any, Any, Array, Array]:
    """Return the cost and the dynamics on (inputs, states), the limits, and how x₀ enters the dynamics."""
    n, m = B.shape
    H = sparse.block_diag([sparse.identity(length * m + (length - 1) * n), P], "csc")
    on_states = sparse.identity(length * n) - sparse.kron(sparse.eye(length, k=-1), A)
    dynamics = sparse.hstack([-sparse.kron(sparse.identity(length), B), on_states], "csc")
    return H, dynamics, np.repeat([_U, _X], [length * m, length * n]), np.eye(length * n, n) @ A


def with_piqp(A: Array, B: Array, P: Array, length: int) -> Law:
    import piqp

    (H, dynamics, sides, start), solver = _sparse(A, B, P, length), piqp.SparseSolver()
    solver.setup(P=H, c=0 * sides, A=dynamics, b=0 * start[:, 0], x_l=-sides, x_u=sides)

    def law(x: Array) -> Array:
        solver.update(b=start @ x)
        solver.solve()
        return np.array(solver.result.x[: B.shape[1]])

    return law


def with_osqp(A: Array, B: Array, P: Array, length: int) -> Law:
    import osqp

    (H, dynamics, sides, start), solver = _sparse(A, B, P, length), osqp.OSQP()
    rows, ends = sparse.vstack([dynamics, sparse.identity(len(sides))], "csc"), np.append(0 * start[:, 0], sides)
    solver.setup(H, 0 * sides, rows, -ends, ends, verbose=False, eps_abs=1e-6, eps_rel=1e-6)

    def law(x: Array) -> Array:
        solver.update(l=np.append(start @ x, -sides), u=np.append(start @ x, sides))
        return np.array(solver.solve(raise_error=False).x[: B.shape[1]])

    return law


def _along(law: Law, states: list[Array]) -> tuple[float, Array]:
    """Return the median time of a step along a run, and the inputs."""
    marks, found = [perf_counter()], []
    for x in states:
        found.append(law(x).copy())
        marks.append(perf_counter())
    return float(np.median(np.diff(marks))), np.array(found)


def _row(count: int, length: int, steps: int) -> list[str]:
    (A, B), rng = masses(count), np.random.default_rng(0)
    P = solve_discrete_are(A, B, np.eye(len(A)), np.eye(B.shape[1]))
    mpc = rm.QPMPC(
        rm.LinearSystem(A, B), 1, 1, length, u_bounds=(-_U, _U), x_bounds=(-_X, _X), terminal_cost=P, soft=True
    )
    states = [np.zeros(len(A))]
    while len(states) <= steps:  # a run ends where its limits would have to be softened
        plan = mpc.solve(states[-1])
        pushed = plan.states[1] + np.append(np.zeros(count), rng.uniform(-0.5, 0.5, count))
        states[-1:] = [0 * pushed] if plan.violations else [states[-1], pushed]
    laws = [lambda x: mpc.solve(x).u, *(build(A, B, P, length) for build in (with_daqp, with_piqp, with_osqp))]
    turns = [[_along(law, states[:-1]) for law in laws] for _ in range(_TURNS)]
    times, inputs = np.median([[seconds for seconds, _ in turn] for turn in turns], axis=0), [u for _, u in turns[0]]
    figures = (f"{times[0] / times[1]:.2f}", f"{np.abs(inputs[0] - inputs[1]).max():.0e}")
    return [f"({2 * count}, {length})", *(f"{1e3 * seconds:.3g}" for seconds in times), *figures]


def _loop_row(name: str, controller: Any, x0: Array, steps: int) -> list[str]:
    seconds = rm.simulate(controller, controller.system, x0, steps, seed=1).seconds[1:]
    mean, median = seconds.mean(), np.median(seconds)
    return [name, f"{1e3 * median:.3g}", f"{1e3 * seconds.max():.3g}", f"{mean / median:.2f}"]


def _loops(steps: int) -> list[list[str]]:
    import control

    gains = np.array([[4.05, 1.77, 5.88], [5.39, 5.72, 6.9], [4.38, 4.42, 7.2]])
    lags, dead = [[50, 60, 50], [50, 60, 40], [33, 44, 19]], [[27, 28, 27], [18, 14, 15], [20, 22, 0]]
    column = rm.LinearSystem.from_transfer(
        control.tf(gains[:, :, None], [[[t, 1] for t in row] for row in lags]), 4, dead
    )
    options: dict[str, Any] = {
        "rate_weight": np.square([1e-4, 6e-4, 1.5e-3]),
        "u_bounds": (-1, 0.5),
        "rate_bounds": (-0.05, 0.05),
    }
    fractionator = rm.QPMPC(
        column, np.square([0.0107, 0.004, 0.0008]), 0, 24, tracked=column.C, set_point=[0.2] * 3, **options
    )
    rates = [[0, 1, 0, 0, 0], [0, 0, -0.981, 0, 1], [0, 0, 0, 1, 0], [0, 0, 10.79, 0, -1], [0] * 5]
    A, B = np.hsplit(expm(0.01 * np.array(rates))[:4], [4])
    pole = rm.LinearSystem(A, B, B)
    goal: dict[str, Any] = {"set_point": [1, 0, 0, 0], "u_bounds": (-5, 5), "x_bounds": (-2, 2)}
    return [
        _loop_row("The fractionator, tracking", fractionator, np.zeros(column.n_x), steps // 4),
        _loop_row("A cart-pole, tracking", rm.QPMPC(pole, 1, 0.1, 100, **goal), np.zeros(4), 2 * steps),
        _loop_row(
            "A cart-pole, tube", rm.TubeMPC(pole, 1, 0.1, 100, w_bounds=(-0.05, 0.05), **goal), np.zeros(4), 2 * steps
        ),
    ]


def run(quick: bool = False) -> str:
    sizes, steps = ([(4, 10)], 12) if quick else ([(4, 10), (6, 30), (14, 30)], 300)
    with one_thread():
        rows, loops = [_row(*size, steps) for size in sizes], [] if quick else _loops(steps)
    header = ["(states, horizon)", "QPMPC (ms)", "DAQP", "PIQP", "OSQP", "QPMPC ÷ DAQP", "u differs by"]
    return (
        markdown_text(header, rows)
        + "\n"
        + markdown_text(["Closed loop", "median (ms)", "longest", "mean ÷ median"], loops)
    )
