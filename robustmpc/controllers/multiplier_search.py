"""solver="riccati": scale the problem, play the Riccati game, and check the answer like any other."""

from dataclasses import replace
from time import perf_counter

import numpy as np

from lmi.errors import InputError, SolverError
from lmi.formulations.data import Specification
from lmi.formulations.scaling import Scaling, cost_estimate
from lmi.solution import Timing
from lmi.solvers.riccati import Game
from lmi.solvers.threads import one_thread
from robustmpc.controllers.synthesis import Answer, Search, certify
from robustmpc.systems import arguments

#: The Newton step holds one matrix per channel, so its memory grows with the cube of this.
MAX_STATES = 200


def require_riccati(spec: Specification) -> None:
    """Refuse what the Riccati route cannot express."""
    if len(spec.vertices) > 1:
        raise InputError("solver 'riccati' needs a norm-bounded or a known system, not a polytopic one")
    for limit in spec.limits:
        if limit.name != "u_bounds":
            raise InputError(f"solver 'riccati' takes u_bounds as its only limit, not {limit.name}")
    arguments.weight("R (for solver 'riccati')", spec.R, spec.n_u, definite=True)
    arguments.count("the number of states (for solver 'riccati')", spec.n_x, 1, MAX_STATES)


def riccati_smallest_gamma(spec: Specification) -> float:
    """Return a feasible γ near the smallest. It is an upper bound only."""
    spec = replace(spec, gamma=1.0, limits=())
    with one_thread(), np.errstate(all="ignore"):
        P, Bw = cost_estimate(spec), spec.vertices[0].Bw
        guess = float(np.sqrt(np.linalg.eigvalsh(Bw.T @ P @ Bw)[-1])) or 1.0
        spec = replace(spec, gamma=guess)
        found = Game(Scaling.diagonal(spec, P, 1.0).apply(spec)).smallest_gamma()
    if found is None:
        raise SolverError("solver 'riccati' found no feasible γ; try solver 'structured', which can say why")
    return guess * found


def riccati_search(search: Search) -> Search:
    """Fill in a search for the least cost bound. The route has no dual bound, so the gap is unknown."""
    start, spec, x = perf_counter(), search.spec, search.states[0]
    scaling = Scaling.diagonal(spec, search.estimate, float(x @ search.estimate @ x))
    game = Game(scaling.apply(spec), search.deadline)
    built = perf_counter()
    with np.errstate(all="ignore"):
        design = game.design(scaling.T_inverse @ x)
    solved = perf_counter()
    if design is not None:
        certificate = certify(spec, scaling.restore(design, spec), x + spec.x_centre)
        if certificate.check().verdict == "proved":
            search.best = Answer(certificate, certificate.design.level, np.inf, "riccati", game.iterations)
    if search.best is None:
        search.failures.append("riccati found no design that passes the check")
    search.timing += Timing(built - start, solved - built, perf_counter() - solved)
    return search
