"""Questions with known answers, one for each kind of verdict.

Each returns "right", "loose" or "wrong", or raises `SolverError`. An unexpected "infeasible" is wrong.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

import lmi
import robustmpc as rm
from benchmarks import plants
from benchmarks.plain_cvxpy import PolytopicProblem
from benchmarks.plants import Plant
from robustmpc.metro import Direction, TwoWayLine

Random = np.random.Generator
#: A bound that holds but is further than this above the known one is loose.
LOOSE = 1e-3
#: Rounding Q = C'C, or a plan's states, moves an answer by no more than this.
_ROUNDING = 1e-6


def _plant(rng: Random, kinds: tuple[str, ...] = plants.KINDS, fastest: float = 1e4) -> Plant:
    return plants.draw(rng, kinds, fastest).in_units(rng)


def _verdict(found: str, expected: str) -> str:
    if found == "undecided":
        raise rm.SolverError("the verdict is undecided")
    return "right" if found == expected else "wrong"


def _must_be_infeasible(call: Callable[[], object]) -> str:
    try:
        call()
    except rm.InfeasibleError:
        return "right"
    return "wrong"


def _problem(p: Plant, gains: tuple[float, ...] = (1.0,), limit: float = np.inf) -> PolytopicProblem:
    return PolytopicProblem([(p.A, gain * p.B) for gain in gains], p.Q, p.R, np.full(1, limit), p.x)


def known_plant(rng: Random) -> tuple[PolytopicProblem, float, float]:
    p = _plant(rng)
    return _problem(p), p.cost, p.cost


def gain_error(rng: Random) -> tuple[PolytopicProblem, float, float]:
    """The Riccati design survives a gain error d with P raised by a known factor, since R·u² is in the cost."""
    p = _plant(rng)
    push = p.level(p.regulator()[0], p.B[:, 0]) / p.R.item()
    d = min(0.05, 0.1 / np.sqrt(push))
    return _problem(p, (1 - d, 1 + d)), p.cost, p.cost / (1 - 2 * d - d * d * push)


def binding_limit(rng: Random) -> tuple[PolytopicProblem, float, float]:
    """The Riccati design for a dearer input is feasible under the limit that its own ellipsoid needs."""
    p = _plant(rng)
    P, K = p.regulator(10 ** rng.uniform(0.5, 3))
    return _problem(p, limit=1.05 * p.largest_input(P, K)), p.cost, p.level(P)


def runaway_state(rng: Random) -> tuple[PolytopicProblem, float, float]:
    p = _plant(rng, ("unstable",))
    return _problem(p, limit=rng.uniform(0.1, 0.95) * p.least_limit()), np.inf, np.inf


def unknown_sign(rng: Random) -> tuple[PolytopicProblem, float, float]:
    return _problem(_plant(rng, ("unstable",)), (1.0, -rng.uniform(0.1, 1))), np.inf, np.inf


def fixed_mode(rng: Random) -> tuple[PolytopicProblem, float, float]:
    p = plants.draw(rng)
    A, coupling = block_diag(p.A, 1 + rng.integers(2) / p.ratio), p.B[:, 0] * rng.integers(2)
    A[:-1, -1] = coupling
    wider = replace(p, A=A, B=np.vstack([p.B, 0]), C=np.append(p.C, 1)[None], Q=block_diag(p.Q, 1), x=np.append(p.x, 1))
    return _problem(wider.in_units(rng)), np.inf, np.inf


#: Robust steps, each as a problem and the range of its least cost bound. Infinity means infeasible.
STEPS = (known_plant, gain_error, binding_limit, runaway_state, unknown_sign, fixed_mode)


def judged(bound: float, least: float, most: float) -> str:
    return "wrong" if bound < least * (1 - _ROUNDING) else "loose" if bound > most * (1 + LOOSE) else "right"


def _controller(problem: PolytopicProblem) -> rm.RobustMPC:
    return rm.RobustMPC(
        rm.PolytopicSystem(problem.vertices), problem.Q, problem.R, u_bounds=(-problem.limit, problem.limit)
    )


def step(problem: PolytopicProblem, least: float, most: float) -> str:
    if least == np.inf:
        return _must_be_infeasible(lambda: _controller(problem).solve(problem.x))
    found = _controller(problem).solve(problem.x)
    if found.certificate.check(exact=True).verdict != "proved" or (found.lower_bound or 0) > most * (1 + _ROUNDING):
        return "wrong"
    outcome = judged(found.cost_bound, least, most)
    return "loose" if outcome == "right" and not found.gap <= LOOSE else outcome


def table(rng: Random) -> str:
    problem, least, _ = binding_limit(rng)
    built = _controller(problem).tabulate([problem.x, problem.x / 2])
    found = built.solve(0.7 * problem.x)
    proved = built.check(exact=True).verdict == found.certificate.check(exact=True).verdict == "proved"
    return judged(found.cost_bound, 0.49 * least, np.inf) if proved else "wrong"


def smallest_gamma(rng: Random) -> str:
    """The answer in one set of units decides the steps in another."""
    p = plants.draw(rng)
    other = p.in_units(rng)
    known = rm.min_attenuation(rm.LinearSystem(p.A, p.B, p.B), p.Q, p.R, performance_output=p.C)
    system = rm.LinearSystem(other.A, other.B, other.B * np.sqrt(p.R / other.R))
    low, high = (
        rm.RobustMPC(system, other.Q, other.R, gamma=g, performance_output=other.C)
        for g in (0.98 * known.lower_bound or 1e-99, 1.02 * known.gamma)
    )
    if not known.gamma <= known.lower_bound * (1 + LOOSE):
        return "loose"
    return _must_be_infeasible(lambda: low.solve(other.x)) if high.solve(other.x).cost_bound >= p.cost else "wrong"


def stable_gain(rng: Random) -> str:
    p = _plant(rng)
    K = p.regulator()[1]
    found = rm.analyse_gain(rm.LinearSystem(p.A, p.B, p.B), K, performance_output=p.C)
    if _verdict(found.verdict, "proved") == "wrong" or found.gamma is None or found.gamma_lower_bound is None:
        return "wrong"
    return judged(found.gamma, max(p.steady_gain(K), found.gamma_lower_bound), found.gamma_lower_bound)


def unstable_gain(rng: Random) -> str:
    """A gain and its negative cannot both turn an unstable mode."""
    p = _plant(rng, ("unstable",))
    return _verdict(
        rm.analyse_gain(rm.PolytopicSystem([(p.A, p.B), (p.A, -p.B)]), p.regulator()[1]).verdict, "violated"
    )


def _qp(p: Plant, horizon: int, limit: float = np.inf, **terminal: object) -> rm.QPMPC:
    return rm.QPMPC(rm.LinearSystem(p.A, p.B), p.Q, p.R, horizon, u_bounds=(-limit, limit), **terminal)  # type: ignore[arg-type]


def riccati_plan(rng: Random) -> str:
    p = _plant(rng)
    qp = _qp(p, int(rng.integers(1, 30)), terminal_cost="auto")
    error = qp.solve(p.x).cost / p.cost - 1
    outcome = _verdict(rm.verify_stability(qp, p.x, steps=0).verdict, "proved")
    return "wrong" if error < -1e-4 else "loose" if error > 1e-4 and outcome == "right" else outcome


def small_terminal_cost(rng: Random) -> str:
    """No cost below the Riccati one falls by the stage cost."""
    p = _plant(rng)
    P = plants.floats(p.regulator()[0])
    return _verdict(
        rm.verify_stability(_qp(p, 5, terminal_cost=rng.uniform(0.1, 0.9) * (P + P.T) / 2)).verdict, "violated"
    )


def origin_in_reach(rng: Random) -> str:
    p, horizon = _plant(rng), int(rng.integers(6, 41))
    limit = rng.uniform(1.02, 3) * np.abs(p.least_energy(horizon)).max()
    inputs = _qp(p, horizon, limit, terminal_set="origin").solve(p.x).inputs
    return "right" if p.end(inputs) < 1e-6 and np.abs(inputs).max() <= limit else "wrong"


def origin_out_of_reach(rng: Random) -> str:
    """Inputs that all stay below the least root mean square cannot arrive, unless to nine digits counts."""
    p, horizon = _plant(rng), int(rng.integers(6, 41))
    limit = rng.uniform(0.1, 0.98) * np.sqrt(np.mean(p.least_energy(horizon) ** 2))
    try:
        inputs = _qp(p, horizon, limit, terminal_set="origin").solve(p.x).inputs
    except rm.InfeasibleError:
        return "right"
    return "right" if p.end(inputs) < 1e-9 and np.abs(inputs).max() <= limit else "wrong"


def _terminal_set(p: Plant, kind: str) -> str:
    """The set that the toolbox builds is proved. It touches a limit, so a larger copy must be violated."""
    limit = p.largest_input(*p.regulator())
    qp = _qp(p, 3, limit, terminal_cost="auto", terminal_set=kind)
    if _verdict(rm.verify_stability(qp).verdict, "proved") == "wrong":
        return "wrong"
    cost, region, gain = qp.terminal
    assert isinstance(region, rm.Polytope | rm.Ellipsoid)
    larger = (
        rm.Polytope(region.A, 1.01 * region.b)
        if isinstance(region, rm.Polytope)
        else rm.Ellipsoid(region.P, 1.02 * region.level)
    )
    return _verdict(
        rm.verify_stability(_qp(p, 3, limit, terminal_cost=cost, terminal_set=larger, terminal_gain=gain)).verdict,
        "violated",
    )


def terminal_ellipsoid(rng: Random) -> str:
    return _terminal_set(_plant(rng), "ellipsoid")


def terminal_polytope(rng: Random) -> str:
    """A maximal polytope has about one face per sample of its settling time, so sampling is coarser here."""
    return _terminal_set(_plant(rng, fastest=100), "auto")


def pair_search(rng: Random) -> str:
    """A change of the cost's unit cannot change the optimum."""
    runs = rng.uniform(85, 125, (2, 5))
    line = TwoWayLine(*(Direction(run, run - 12, 45, 30, rng.uniform(18, 28, 5), rng.uniform(0, 15)) for run in runs))
    x, strategy, unit = rng.uniform(0, 25, 5), str(rng.choice(["TR-OT", "TR-OQ"])), 2.0 ** int(rng.integers(-30, 30))
    weights = {"Q": 1.0, "headway_weight": 1.0, "R": 1.0, "overlap_weight": 1.0, "count_weight": 1000.0}
    options: list[dict[str, Any]] = [
        {name: factor * weight for name, weight in weights.items()} for factor in (1, unit)
    ]
    first, second = (line.controller(strategy, **own).solve(x) for own in options)
    if first.gap or second.gap:  # type: ignore[union-attr]
        return "loose"
    return "right" if abs(second.cost / (unit * first.cost) - 1) < _ROUNDING else "wrong"


def own_inequality(rng: Random) -> str:
    """The bounded-real inequality of lags, whose peak is their steady gain, and of an unstable plant."""
    kind, order = str(rng.choice(["lags", "unstable"])), int(rng.integers(2, 6))
    A, B, C, _ = plants.continuous(kind, str(rng.choice(plants.REALISATIONS[:3])), order, rng)
    P, gamma = lmi.Symmetric("P", order), lmi.Scalar("γ")
    problem = lmi.Problem(
        gamma, positive_definite=[P, -lmi.symmetric([A.T @ P + P @ A], [B.T @ P, -gamma], [C, 0, -gamma])]
    )
    if kind == "unstable":
        return _must_be_infeasible(lambda: lmi.solve(problem))
    return judged(lmi.solve(problem).objective, 1.0, 1.0)


OTHERS = (
    table,
    smallest_gamma,
    stable_gain,
    unstable_gain,
    riccati_plan,
    small_terminal_cost,
    origin_in_reach,
    origin_out_of_reach,
    terminal_ellipsoid,
    terminal_polytope,
    pair_search,
    own_inequality,
)
