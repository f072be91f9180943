"""What makes certificates one table, and a table fit for a problem."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.exact import Exact, is_positive
from lmi.formulations.data import Design, Specification
from robustmpc.proofs.certificate import Certificate
from robustmpc.proofs.report import Condition, Report

#: Two problems are the same if their data agree to this share, as they do when computed on two machines.
SAME_DATA = 1e-12


def difference(first: Specification, second: Specification) -> str | None:
    """Return the name of the first part in which two problems differ."""

    def parts(spec: Specification) -> dict[str, list[Any]]:
        channels = [] if spec.channels is None else list(vars(spec.channels).values())
        limits = [
            (limit.signal == "input", limit.euclidean, limit.C, limit.lower, limit.upper) for limit in spec.limits
        ]
        return {
            "system": [matrix for vertex in spec.vertices for matrix in vertex] + channels,
            "limits": [part for limit in limits for part in limit],
            "set-point": [spec.x_centre, spec.u_centre],
            "weights": [spec.Q, spec.R],
            "gamma": [] if spec.gamma is None else [spec.gamma, spec.Cz, 0 if spec.Dz is None else spec.Dz],
            "kind of controller": [spec.disturbance is None, spec.free_move],
            "disturbance": [] if spec.disturbance is None else list(vars(spec.disturbance).values()),
            "integrators": [] if spec.drift is None else [spec.drift],
        }

    for (name, own), other in zip(parts(first).items(), parts(second).values(), strict=True):
        if len(own) != len(other) or not all(
            np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=SAME_DATA, atol=0)
            for a, b in zip(own, other, strict=True)
        ):
            return name
    return None


def is_inside(design: Design, state: Array, centre: Array) -> bool:
    x = Exact.of(state) - centre
    return (x @ design.lyapunov[0] @ x - design.level).fraction() <= 0


def is_nested(outer: Design, inner: Design) -> bool:
    shapes = Exact.of(inner.lyapunov[0]) * outer.level - Exact.of(outer.lyapunov[0]) * inner.level
    return is_positive(shapes, strict=False)


def _is_own_drift(spec: Specification, integrated: Array | None) -> bool:
    """A running table adds nothing to the state, but that its integrators subtract the set-point."""
    own, terms = np.zeros(spec.n_x), np.zeros(spec.n_x)
    if integrated is not None:
        count, states = integrated.shape
        own[-count:] = -integrated @ spec.x_centre[:states]
        terms[-count:] = np.abs(integrated) @ np.abs(spec.x_centre[:states])
    proved = 0.0 if spec.drift is None else spec.drift
    return bool((np.abs(proved - own) <= SAME_DATA * terms).all())


def table_report(certificates: Sequence[Certificate], integrated: Array | None, exact: bool) -> Report:
    """`integrated` has the rows of the plant's state whose errors the table sums."""
    conditions = []
    for k, certificate in enumerate(certificates):
        failed = [condition.name for condition in certificate.check(exact=exact).conditions if not condition.holds]
        conditions.append(Condition(f"ellipsoid {k}", not failed, detail=f"{failed[0]} fails" if failed else ""))
    if not _is_own_drift(certificates[0].specification, integrated):
        conditions.append(Condition("drift", False, detail="it is not what the table's integrators add to the state"))
    nested = all(is_nested(outer.design, inner.design) for outer, inner in pairwise(certificates))
    return Report((*conditions, Condition("nested", nested)))
