"""The next states that a model allows, against plants that are drawn from it and against a linear program."""

from itertools import product

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.optimize import linprog

import robustmpc as rm
from lmi.formulations.data import Bound
from robustmpc.systems.successors import Successors

N, M, N_W = 4, 2, 3


def drawn(rng, kind):
    """Return a system in uneven units, and a function that draws one of its plants, often from its edge."""
    units = 10.0 ** rng.uniform(-4, 4, (N, 1))
    whole = rng.normal(size=(N, N + M + N_W)) * units / np.append(units, np.ones(M + N_W))
    if kind == "channels":
        H = 0.1 * rng.normal(size=(N, 3)) * units
        C = rng.normal(size=(3, N + M + N_W)) / np.append(units, np.ones(M + N_W))
        channels = [rm.Channel(H[:, part], *np.hsplit(C[part], [N, N + M])) for part in (slice(1), slice(1, 3))]
        A, B, Bw = np.hsplit(whole, [N, N + M])

        def plant():
            turn = np.linalg.qr(rng.normal(size=(2, 2)))[0] * rng.choice([1, rng.random()])
            return whole + H @ block_diag(rng.choice([-1, 1, rng.uniform(-1, 1)]), turn) @ C

        return rm.NormBoundedSystem(A, B, channels, Bw), plant, units[:, 0]
    corners = whole * (1 + 0.1 * rng.normal(size=(1 if kind == "known" else 5, *whole.shape)))
    system = rm.PolytopicSystem([tuple(np.hsplit(corner, [N, N + M])) for corner in corners])
    return system, lambda: np.tensordot(rng.dirichlet(np.full(len(corners), 0.1)), corners, 1), units[:, 0]


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.sampled_from(["known", "polytope", "channels"]), st.booleans())
def test_every_step_of_the_model_is_allowed(seed, kind, euclidean):
    rng = np.random.default_rng(seed)
    system, plant, units = drawn(rng, kind)
    bound = Bound(rng.normal(size=N_W), np.full(N_W, 0.3), euclidean)
    shares = rng.choice([-1, 1, 0.2], N_W)
    w = bound.centre + bound.radii * (shares / np.linalg.norm(shares) if euclidean else shares)
    given_ = np.append(rng.normal(size=N) * units, rng.normal(size=M))
    successors = Successors(system, bound)
    step = successors.step(given_, plant() @ np.append(given_, w))
    assert successors.allow(step)
    assert successors.allow(step, w)
    assert Successors(system, None).unbounded_push(step) is not None


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from(["known", "polytope"]))
def test_the_set_ends_where_a_linear_program_says(seed, kind):
    rng = np.random.default_rng(seed)
    system, _, units = drawn(rng, kind)
    bound = Bound(rng.normal(size=N_W), np.full(N_W, 0.3))
    x, u = rng.normal(size=N) * units, rng.normal(size=M)
    pushes = bound.centre + bound.radii * np.array(list(product((-1, 1), repeat=N_W)))
    points = np.array([A @ x + B @ u + Bw @ w for A, B, Bw in system.vertices for w in pushes]) / units
    middle = points.mean(axis=0)
    way = rng.normal(size=len(points)) @ (points - middle)
    equations = np.vstack([np.column_stack([points.T, -way]), np.append(np.ones(len(points)), 0)])
    edge = -linprog(-np.eye(len(points) + 1)[-1], A_eq=equations, b_eq=np.append(middle, 1)).fun
    successors = Successors(system, bound)
    for share, allowed in ((0.999, True), (1.001, False)):
        reached = (middle + share * edge * way) * units
        assert successors.allow(successors.step(np.append(x, u), reached)) == allowed
        assert allowed or not successors.plainly_allow(x, u, reached)
    if kind == "known":  # three disturbances cannot move four states
        reached = (middle + 1e-4 * np.linalg.svd(points - middle)[2][-1]) * units
        assert not successors.plainly_allow(x, u, reached)
        assert not successors.allow(successors.step(np.append(x, u), reached))


def test_a_channel_adds_no_more_than_its_output():
    system = rm.NormBoundedSystem(0.5, 1, [rm.Channel(0.1, Cx=1, Cw=2)], Bw=1)
    successors = Successors(system, Bound(np.zeros(1), np.ones(1)))
    # From x = 1 the most is 0.5 + 1 + 0.1·|1 + 2|, and the least is 0.5 - 1 - 0.1·|1 - 2|.
    for reached, allowed in ((1.799, True), (1.801, False), (-0.599, True), (-0.601, False)):
        assert successors.allow(successors.step(np.array([1.0, 0]), np.array([reached]))) == allowed
