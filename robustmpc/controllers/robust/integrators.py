"""The integrators of a robust MPC: which errors they sum, and how much the cost weighs each sum."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from lmi.arrays import Array, root, symmetrised
from lmi.errors import InputError
from lmi.formulations.data import Specification
from lmi.formulations.scaling import Coordinates
from robustmpc.controllers.robust.core import Core
from robustmpc.problem import states
from robustmpc.problem.definition import Problem
from robustmpc.problem.memory import Form
from robustmpc.systems import arguments

#: The default integral time is this many times as long as the loop without integrators takes to remove an error.
_INTEGRAL_TIME = 2.5
#: An error that no weight sees costs this share of what its state would cost over the loop's memory.
_FAINT = 1e-3


def integrated_rows(problem: Problem, output: Any) -> Array | None:
    """Return the rows of the state whose errors vanish. An input can hold at most one each."""
    if problem.held is not None or not problem.offset_free:
        return problem.held
    system, m, outputs = problem.system, problem.system.n_u, problem.outputs
    weighed = root(problem.output_weight) @ outputs
    candidates = [outputs, weighed / np.abs(weighed).max(axis=1, keepdims=True, initial=0)]
    if problem.tracked is None and output is not None and arguments.array("output", output).ndim < 3:
        candidates.append(states.rows(system, "output", output)[:, : system.own_states])
    if problem.tracked is None and problem.set_point is not None:
        candidates.append(outputs[problem.set_point != 0])
    for rows in candidates:
        if 0 < len(rows) <= m:
            return rows
    raise InputError(
        f"offset_free can hold {m} output{'s' * (m > 1)}, one per input, and neither Q, tracked, output nor set_point "
        "says which; give their matrix C as offset_free=C"
    )


def with_integral_weight(spec: Specification, form: Form, integral_time: float | None) -> Specification:
    """Weigh each sum like the error that builds it up within the integral time T.

    If holding an error y costs y'·W·y a step, the weight W/T² on its sum gives that sum the time constant T.
    """
    assert form.integrated is not None
    if not form.integrated.any(axis=1).all():
        raise InputError("offset_free has a row of zeros")
    n, inner = form.inputs_end, Form(form.plant, incremental=form.incremental).system
    without = Specification(inner.vertices, None, spec.Q[:n, :n], spec.R, spec.Cz, spec.x_centre, spec.u_centre)
    coordinates, m = Coordinates.nominal(without), spec.n_u
    A, B = (np.mean([vertex[k] for vertex in inner.vertices], axis=0) for k in (0, 1))
    # In these coordinates a state costs its squared length from here on.
    rows = coordinates.rows(np.pad(form.integrated, ((0, 0), (0, n - form.own))), np.zeros((len(form.integrated), m)))
    signals = coordinates.rows(*np.hsplit(block_diag(root(without.Q), root(spec.R)), [n]))
    stage = signals.T @ signals + _FAINT / coordinates.memory * np.eye(n + m)
    steady = _cheapest(stage, np.vstack([coordinates.rows(A, B, of_state=True), rows]), len(rows))
    holding, removing = steady.T @ stage @ steady, steady[:n].T @ steady[:n]
    if integral_time is not None:
        weight = holding / integral_time**2
    else:  # each combination of errors has a time of its own
        half = np.linalg.cholesky(holding)
        times, turn = np.linalg.eigh(np.linalg.solve(half, np.linalg.solve(half, removing).T))
        weight = (half @ turn / np.maximum(_INTEGRAL_TIME * times, 1.0) ** 2) @ (half @ turn).T
    return replace(spec, Q=spec.Q + np.pad(symmetrised(weight), (n, 0)))


def _cheapest(stage: Array, equations: Array, count: int) -> Array:
    """Return the (x, u) of least stage cost that solve the equations, whose last rows are each set to 1 in turn."""
    lengths = np.linalg.norm(equations, axis=1, keepdims=True) + ~equations.any(axis=1, keepdims=True)
    whitening = np.linalg.inv(np.linalg.cholesky(stage)).T
    wanted = np.eye(len(equations))[:, -count:] / lengths
    found = np.linalg.lstsq(equations / lengths @ whitening, wanted, rcond=1e-13)[0]
    if not np.allclose(equations / lengths @ whitening @ found, wanted, atol=1e-4 * np.abs(wanted).max()):
        raise InputError(
            "offset_free is over-specified: no constant input holds these outputs at any values that one may ask for; "
            "give other rows as offset_free=C"
        )
    return whitening @ found


def unwound(core: Core, state: Array, jump: Array) -> Array:
    """Return the state with the sums that suit a jump of the error best. Summing its transient would overshoot."""
    workspace, sums = core.workspace(core.spec.gamma), slice(core.form.inputs_end, None)
    step = core.attempt(state, core.spec.gamma)
    P = workspace.coordinates.V.T @ workspace.coordinates.V if step is None else step.P
    return np.append(state[: sums.start], state[sums] - np.linalg.solve(P[sums, sums], P[sums] @ jump))
