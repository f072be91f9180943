"""An ellipsoid table as one C99 header, with no allocation and no dependency."""

import os
import re
from pathlib import Path
from string import Template

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError
from lmi.formulations.data import Specification
from robustmpc.controllers.robust import saturation
from robustmpc.controllers.robust.table import EllipsoidTable
from robustmpc.files import output
from robustmpc.files.c_claims import description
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

$draw_back/* Call this once per sample, and apply u. It returns the entry that was used. Outside the table it
 * returns -1, and u is then the outermost gain's, within the limits on u, with no other guarantee.
 * An x with an entry that is not a number, or is beyond 1e100, counts as the set-point and gives -1. */
static inline int ${name}_step(${name}_memory *memory, const double *x, double *u)
{
    double *state = memory->state, error[$n], last[$m], anchor[$m], following[$n];
    int entry = -1, finite = 1;
    for (int i = 0; i < $own; i++) finite = finite && x[i] >= -1e100 && x[i] <= 1e100;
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
        double move = 0.0;
        last[i] = 0.0;
        for (int j = 0; j < $n; j++) move += ${name}_K[entry < 0 ? 0 : entry][i][j] * error[j];
        for (int j = 0; j < $n; j++) last[i] += ${name}_last[i][j] * state[j];
        anchor[i] = last[i] + ${name}_steady[i];
        u[i] = anchor[i] + move;
    }
$first_draw
    for (int i = 0; i < $m; i++) {
        if (entry < 0 && u[i] - last[i] < ${name}_move_limits[0][i]) u[i] = last[i] + ${name}_move_limits[0][i];
        if (entry < 0 && u[i] - last[i] > ${name}_move_limits[1][i]) u[i] = last[i] + ${name}_move_limits[1][i];
        if (u[i] < ${name}_input_limits[0][i]) u[i] = ${name}_input_limits[0][i];
        if (u[i] > ${name}_input_limits[1][i]) u[i] = ${name}_input_limits[1][i];
    }
$second_draw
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
_DRAW_BACK = Template("""\
/* Move u towards the anchor until it keeps u_norm. */
static inline void ${name}_draw_back(double *u, const double *anchor)
{
    double inside[$m], square = 0.0;
    for (int i = 0; i < $m; i++) square += u[i] * u[i];
    if (square <= $radius * $radius) return;
    for (int i = 0; i < $m; i++) inside[i] = anchor[i];
    for (int k = 0; k < $halvings; k++) {
        double middle[$m];
        square = 0.0;
        for (int i = 0; i < $m; i++) middle[i] = (inside[i] + u[i]) / 2.0;
        for (int i = 0; i < $m; i++) square += middle[i] * middle[i];
        double *end = square <= $radius * $radius * (1.0 - $inside) ? inside : u;
        for (int i = 0; i < $m; i++) end[i] = middle[i];
    }
    for (int i = 0; i < $m; i++) u[i] = inside[i];
}

""")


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
    comment = "\n".join(f" * {_commented(line)}".rstrip() for line in description(table))
    ball = _ball(name, spec.n_u, saturation.input_radius(spec, table.form))
    text = _HEADER.substitute(sizes | ball, name=name, NAME=name.upper(), arrays=arrays, comment=comment)
    output.write(Path(path), text, overwrite)


def _ball(name: str, inputs: int, radius: float) -> dict[str, str]:
    """Return the code that keeps u_norm outside the table."""
    if radius == np.inf:
        return dict.fromkeys(["draw_back", "first_draw", "second_draw"], "")
    return {
        "draw_back": _DRAW_BACK.substitute(
            name=name, m=inputs, radius=repr(radius), halvings=saturation.HALVINGS, inside=saturation.INSIDE
        ),
        "first_draw": f"    if (entry < 0) {name}_draw_back(u, {name}_held);\n",
        "second_draw": f"    if (entry < 0) {name}_draw_back(u, anchor);\n",
    }


def _arrays(table: EllipsoidTable, spec: Specification) -> dict[str, Array]:
    """The memory is linear in the state, the input and the error, so its matrices are read off unit vectors."""
    form, designs, (n, m) = table.form, [entry.design for entry in table.certificates], (spec.n_x, spec.n_u)
    nothing, idle = np.zeros(n), np.zeros(m)
    return {
        "P": table.shapes,
        "level": np.array([design.level for design in designs]),
        "K": np.array([design.K for design in designs]),
        "centre": spec.x_centre,
        "steady": spec.u_centre,
        "rest": table.rest,
        "last": form.last if form.incremental else 0 * form.last,
        "held": form.input(spec.x_centre, spec.u_centre),
        "move_limits": saturation.input_box(spec, form, on_moves=True),
        "input_limits": saturation.input_box(spec, form, on_moves=False),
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
