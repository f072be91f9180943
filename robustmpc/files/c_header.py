"""An ellipsoid table as one C99 header, with no allocation and no dependency."""

import os
import re
from pathlib import Path
from string import Template

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError
from lmi.formulations.data import Specification
from robustmpc.controllers.robust.table import EllipsoidTable
from robustmpc.files import output
from robustmpc.problem.description import described
from robustmpc.systems.labels import printable

_HEADER = Template("""\
/* Robust MPC gains on nested invariant ellipsoids, written by robustmpc.
 *
$comment
 */
#ifndef ${NAME}_H
#define ${NAME}_H

#define ${NAME}_STATES $own
#define ${NAME}_INPUTS $m
#define ${NAME}_ENTRIES $entries

/* The last step's state, followed by any pending inputs, the last input and any integrators. */
typedef struct {
    double state[$n];
} ${name}_memory;

$arrays

/* Call this once, before the first step. */
static inline void ${name}_start(${name}_memory *memory)
{
    for (int i = 0; i < $n; i++) memory->state[i] = ${name}_rest[i];
}

/* Call this once per sample, and apply u. It returns the entry that was used. Outside the table it returns -1, and u is
 * then the outermost gain's, within its limits, with no guarantee. An x that is not finite counts as the set-point. */
static inline int ${name}_step(${name}_memory *memory, const double *x, double *u)
{
    double *state = memory->state, error[$n], move[$m], following[$n];
    int entry = -1, finite = 1;
    for (int i = 0; i < $own; i++) finite = finite && x[i] - x[i] == 0.0;
    for (int i = 0; i < $own; i++) state[i] = finite ? x[i] : ${name}_centre[i];
    for (int i = 0; i < $n; i++) error[i] = state[i] - ${name}_centre[i];

    for (int k = ${NAME}_ENTRIES - 1; k >= 0 && entry < 0 && finite; k--) {
        double cost = 0.0;
        for (int i = 0; i < $n; i++) {
            double row = 0.0;
            for (int j = 0; j < $n; j++) row += ${name}_P[k][i][j] * error[j];
            cost += row * error[i];
        }
        if (cost <= ${name}_level[k]) entry = k;
    }

    for (int i = 0; i < $m; i++) {
        move[i] = 0.0;
        for (int j = 0; j < $n; j++) move[i] += ${name}_K[entry < 0 ? 0 : entry][i][j] * error[j];
    }
$shrink
    for (int i = 0; i < $m; i++) {
        double value = ${name}_steady[i] + move[i], last = 0.0;
        for (int j = 0; j < $n; j++) last += ${name}_last[i][j] * state[j];
        if (entry < 0 && value < ${name}_move_limits[0][i]) value = ${name}_move_limits[0][i];
        if (entry < 0 && value > ${name}_move_limits[1][i]) value = ${name}_move_limits[1][i];
        value += last;
        if (value < ${name}_input_limits[0][i]) value = ${name}_input_limits[0][i];
        if (value > ${name}_input_limits[1][i]) value = ${name}_input_limits[1][i];
        u[i] = value;
    }

    for (int i = 0; i < $n; i++) {
        double summed = 0.0;
        following[i] = 0.0;
        for (int j = 0; j < $n; j++) following[i] += ${name}_kept[i][j] * state[j];
        for (int j = 0; j < $m; j++) following[i] += ${name}_stored[i][j] * u[j];
        for (int j = 0; j < $n; j++) summed += ${name}_summed[i][j] * error[j];
        following[i] += summed;
    }
    for (int i = 0; i < $n; i++) state[i] = following[i];
    return entry;
}

#endif
""")
_SHRINK = Template("""\
    if (entry < 0) { /* Keep u_norm. Heron's rule finds the root with no library. */
        double square = 0.0, root;
        for (int i = 0; i < $m; i++) square += move[i] * move[i] / ($radius * $radius);
        root = square;
        for (int k = 0; k < 1100 && square > 1.0 && (root + square / root) / 2.0 < root; k++)
            root = (root + square / root) / 2.0;
        for (int i = 0; i < $m && square > 1.0; i++) move[i] /= root * (1.0 + 1e-12);
    }""")


def export_c(table: EllipsoidTable, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a table as a C99 header. For gains.h, it has the type gains_memory, and gains_start and gains_step.

    Parameters
    ----------
    table : EllipsoidTable
        It is checked first.
    path : str or path
        Its stem starts every name in the header, so several headers can be used together.
    overwrite : bool
        Replace an existing file.
    """
    if not isinstance(table, EllipsoidTable):
        raise InputError(f"table must be an EllipsoidTable, found {type(table).__name__}; RobustMPC.tabulate gives one")
    table.require_proof()
    name = re.sub(r"\W", "_", Path(path).stem, flags=re.ASCII)
    name, spec = name if name[:1].isalpha() else f"gains_{name}", table.certificates[0].specification
    sizes = {"own": table.form.own, "n": spec.n_x, "m": spec.n_u, "entries": len(table)}
    arrays = "\n".join(_array(f"{name}_{key}", values) for key, values in _arrays(table, spec).items())
    balls = [limit for limit in spec.limits if limit.euclidean and limit.signal == "input"]
    radii = [repr(float(limit.radii(spec.x_centre, spec.u_centre)[0])) for limit in balls]
    shrink = "\n".join(_SHRINK.substitute(sizes, radius=radius) for radius in radii)
    comment = "\n".join(f" * {_commented(line)}".rstrip() for line in _description(table, spec))
    text = _HEADER.substitute(sizes, name=name, NAME=name.upper(), arrays=arrays, shrink=shrink, comment=comment)
    output.write(Path(path), text, overwrite)


def _arrays(table: EllipsoidTable, spec: Specification) -> dict[str, Array]:
    """The memory is linear in the state, the input and the error, so its matrices are read off unit vectors."""
    form, designs, (n, m) = table.form, [entry.design for entry in table.certificates], (spec.n_x, spec.n_u)
    moves = np.tile([[-np.inf], [np.inf]], m)
    for limit in spec.limits:
        if limit.signal == "input" and not limit.euclidean:
            moves[:, limit.C.argmax(axis=1)] = limit.lower, limit.upper
    nothing, idle = np.zeros(n), np.zeros(m)
    return {
        "P": table.shapes,
        "level": np.array([design.level for design in designs]),
        "K": np.array([design.K for design in designs]),
        "centre": spec.x_centre,
        "steady": spec.u_centre,
        "rest": table.rest,
        "last": form.last if form.incremental else 0 * form.last,
        "move_limits": moves,
        "input_limits": np.array(table.problem.u_bounds),
        "kept": np.transpose([form.following(state, idle, state) for state in np.eye(n)]),
        "stored": np.transpose([form.following(nothing, u, nothing) for u in np.eye(m)]),
        "summed": np.transpose([form.following(nothing, idle, -error) for error in np.eye(n)]),
    }


def _array(name: str, values: Array) -> str:
    def braced(part: Array, depth: int) -> str:
        if part.ndim == 1:
            return "{" + ", ".join(repr(entry + 0.0) for entry in part.clip(-1e308, 1e308).tolist()) + "}"
        return "{" + ",".join("\n" + "    " * depth + braced(row, depth + 1) for row in part) + "}"

    return f"static const double {name}{''.join(f'[{size}]' for size in values.shape)} = {braced(values, 1)};"


def _commented(text: str) -> str:
    """Return text on one line that can neither end nor start a comment, nor join the next line to itself."""
    line = "".join(c if c.isprintable() else " " for c in printable(text)).rstrip("\\ ")
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", line)


def _description(table: EllipsoidTable, spec: Specification) -> list[str]:
    system, form = table.problem.system, table.form
    lines = [] if system.dt is True else [f"The sampling time is {system.dt:g}."]
    lines += [f"x[{k}]: {name}" for k, name in enumerate(system.state_names or [f"state {k}" for k in range(form.own)])]
    lines += [f"u[{k}]: {name}" for k, name in enumerate(system.input_names or [f"input {k}" for k in range(spec.n_u)])]
    lines += ["", *(f"{name}: {value}" for name, value in described(table.problem)), ""]
    lines.append("Proved, for every plant that this system allows: from a state in the table, the")
    if spec.disturbance is None:
        lines.append("state stays in it, keeps these limits and converges to the set-point, if nothing disturbs it.")
    else:
        lines.append("state stays in it and keeps these limits, under any disturbance within the bound above.")
    if form.integrated is not None:
        lines.append("On a constant plant under a constant disturbance, the integrated outputs reach their set-point.")
    lines.append("Not proved: that the system fits your plant, or that the rounding of this code is harmless.")
    return [*lines, *([system.caveat] if system.caveat else [])]
