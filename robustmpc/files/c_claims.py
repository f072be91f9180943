"""What a C header says of itself. Each limit and bound is written in full, as it was proved."""

from collections.abc import Sequence

import numpy as np

from lmi.arrays import Array
from lmi.formulations.data import Bound, Limit
from robustmpc.controllers.robust.table import EllipsoidTable
from robustmpc.problem.memory import Form
from robustmpc.systems.readable import short


def description(table: EllipsoidTable) -> list[str]:
    """Return the lines of the header's first comment."""
    spec, form, system = table.certificates[0].specification, table.form, table.problem.system
    states = system.state_names or [f"state {k}" for k in range(form.own)]
    inputs = system.input_names or [f"input {k}" for k in range(spec.n_u)]
    lines = [] if system.dt is True else [f"The sampling time is {system.dt:g}."]
    lines += [f"x[{k}]: {name}" for k, name in enumerate(states)]
    lines += [f"u[{k}]: {name}" for k, name in enumerate(inputs)]
    lines += ["", f"system: {system!r}", f"Q: {short(table.problem.output_weight)}", f"R: {short(table.problem.R)}"]
    lines.append(f"set_point: x = ({', '.join(map(_number, table.steady_state))})")
    for limit in spec.limits:
        lines += [f"{limit.name}: {text}" for text in _limit(limit, form)]
    disturbance = _disturbance(spec.disturbance)
    lines += [*disturbance, "", "Proved, for every plant that this system allows, from a state in the table:"]
    if disturbance:
        lines.append("- Under any disturbance within the bound above, it stays in the table and keeps these limits.")
    else:
        lines.append("- If nothing disturbs it, it stays in the table and keeps these limits.")
    if spec.disturbance is None:
        lines.append("- It then converges to the set-point.")
    if form.integrated is not None:
        constant = "the plant and that disturbance are" if disturbance else "nothing disturbs it and the plant is"
        lines.append(f"- If {constant} constant, the integrated outputs reach their set-point.")
    lines.append("The limits on x hold from the next step on.")
    lines.append("Not proved: that the system fits your plant, or that the rounding of this code is harmless.")
    return [*lines, *([system.caveat] if system.caveat else [])]


def _number(value: float) -> str:
    return repr(float(value) + 0.0).removesuffix(".0")


def _sum(row: Array, names: Sequence[str]) -> str:
    terms = [names[k] if row[k] == 1 else f"{_number(row[k])}*{names[k]}" for k in np.flatnonzero(row).tolist()]
    return " + ".join(terms) or "0"


def _signals(limit: Limit, form: Form) -> list[str]:
    """Return the name of each entry of what a limit is on."""
    inputs = [f"u[{k}]" for k in range(form.plant.n_u)]
    if limit.signal == "input":
        return [f"the change of {name}" for name in inputs] if form.incremental else inputs
    names = [f"x[{k}]" if k < form.own else f"state[{k}]" for k in range(form.system.n_x)]
    if form.incremental:
        for name, place in zip(inputs, form.last.argmax(axis=1), strict=True):
            names[place] = name
    return names


def _limit(limit: Limit, form: Form) -> list[str]:
    signals = [_sum(row, _signals(limit, form)) for row in limit.C]
    if limit.euclidean:
        return [f"the norm of ({', '.join(signals)}) <= {_number(limit.upper[0])}"]
    lines = []
    for signal, lower, upper in zip(signals, limit.lower, limit.upper, strict=True):
        below = f"{_number(lower)} <= " if np.isfinite(lower) else ""
        above = f" <= {_number(upper)}" if np.isfinite(upper) else ""
        lines.append(below + signal + above)
    return lines


def _disturbance(bound: Bound | None) -> list[str]:
    if bound is None or not (bound.radii.any() or bound.centre.any()):
        return []
    if bound.euclidean:
        return [f"w_norm: w is within {_number(bound.radii.min())} of ({', '.join(map(_number, bound.centre))})"]
    pairs = enumerate(zip(bound.centre, bound.radii, strict=True))
    return [f"w_bounds: w[{k}] is within {_number(radius)} of {_number(centre)}" for k, (centre, radius) in pairs]
