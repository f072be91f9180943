"""Each path for a user's own LMI with the others turned off, and the engine beside plain NumPy."""

import control
import numpy as np
import pytest
from helpers import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_are

import lmi
from benchmarks import own_lmis
from benchmarks.typed_steps import from_data, masses, motor, typed
from lmi import I, solving
from lmi.deadline import NEVER
from lmi.solvers import compiled, factored
from lmi.solvers.dense import DenseProgram
from lmi.solvers.engine import Engine, EnginePath
from lmi.solvers.extended import ExtendedProgram
from lmi.solvers.flat import coefficients, flatten
from lmi.solvers.layout import Layout
from lmi.solvers.path import FIRST_DUAL, FIRST_SLACK, Stop, follow

COMPLEIB = ROOT.parent / "shared" / "data" / "compleib.npz"
needs_kernel = pytest.mark.skipif(compiled.KERNEL is None, reason="the kernel is not built")


@pytest.fixture
def engine_alone(monkeypatch):
    """Neither another path nor a slower check may step in."""
    for name in ("run_stages", "_take_claim"):
        monkeypatch.setattr(solving, name, lambda *_: None)


def planted(seed, orders, count):
    """Return a problem that is built around a slack and a dual matrix whose product is 0, and so its optimum."""
    rng, y = np.random.default_rng(seed), [lmi.Scalar(f"y{k}") for k in range(count)]
    best, cost, rules = rng.normal(size=count), np.zeros(count), []
    for order in orders:
        F, turn = rng.normal(size=(count, order, order)), np.linalg.qr(rng.normal(size=(order, order)))[0]
        F, binds = F + F.mT, np.arange(order) == 0
        F[0] = I(order)  # raising y0 leads inside
        cost += np.tensordot(F, turn * binds @ turn.T)
        constant = turn * ~binds @ turn.T - np.tensordot(best, F, 1)
        rules.append(sum((v * part for v, part in zip(y, F, strict=True)), (constant + constant.T) / 2))
    rules += [side * (v - centre) + 5 for v, centre in zip(y, best, strict=True) for side in (1, -1)]
    return lmi.Problem(sum(c * v for c, v in zip(cost, y, strict=True)), positive_semidefinite=rules), cost @ best


def regulator(seed):
    """Return the LQR problem as an LMI with a matrix, a symmetric and a hollow variable, and its Riccati cost."""
    rng, (n, m) = np.random.default_rng(seed), (3, 2)
    A, B, x = rng.normal(size=(n, n)), rng.normal(size=(n, m)), rng.normal(size=(n, 1))
    X = lmi.Symmetric("X", n) if seed % 2 else lmi.Symmetric("beside", n, hollow=True) + lmi.Diagonal("diagonal", n)
    Y, alpha = lmi.Matrix("Y", m, n), lmi.Scalar("alpha")
    decrease = lmi.symmetric([X], [A @ X + B @ Y, X], [X, 0, alpha * I(n)], [Y, 0, 0, alpha * I(m)])
    problem = lmi.Problem(alpha, positive_semidefinite=[lmi.symmetric([1], [x, X]), decrease])
    return problem, (x.T @ solve_discrete_are(A, B, I(n), I(m)) @ x).item()


def ones(problem):
    return [np.ones(F.order) for F in problem.inequalities.values()]


def in_the_engine(problem):
    engine = Engine(Layout(problem))
    numbers, rows = engine.layout.numbers(problem.cost, {}), ones(problem)
    return EnginePath(engine, numbers, engine.cold_start(rows), 0 * np.concatenate(rows))


def explicit(problem):
    zeros = [0.0] * len(problem.inequalities)
    return DenseProgram(flatten(problem, ones(problem), zeros, problem.cost, dense=True), zeros)


def on_terms(problem):
    margins = [0 * rows for rows in ones(problem)]
    return factored.FactoredProgram(problem, ones(problem), margins, problem.cost, [0.0] * len(margins), NEVER)


PATHS = [pytest.param(in_the_engine, marks=needs_kernel), explicit, on_terms]


@pytest.mark.parametrize("path", PATHS)
@given(st.integers(0, 10**6), st.lists(st.sampled_from([1, 2, 3, 7, 26]), min_size=1, max_size=4), st.integers(1, 6))
def test_each_path_reaches_a_planted_optimum(path, seed, orders, count):
    problem, least = planted(seed, orders, count)
    assert problem.cost @ follow(path(problem), Stop()).points[-1] == pytest.approx(least, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("path", [*PATHS, lambda problem: ExtendedProgram(problem, ones(problem))])
@pytest.mark.parametrize("seed", range(4))
def test_each_path_reaches_the_riccati_cost(path, seed):
    problem, least = regulator(seed)
    assert problem.cost @ follow(path(problem), Stop()).points[-1] == pytest.approx(least, rel=1e-5)


def test_a_large_problem_is_solved_on_its_terms_where_there_is_no_kernel(monkeypatch):
    monkeypatch.setattr(compiled, "KERNEL", None)
    monkeypatch.setattr(lmi.solvers, "is_small", lambda *_, **__: False)
    monkeypatch.setattr(solving, "can_fall_back", lambda *_: False)
    monkeypatch.setattr(lmi.solvers.extended, "is_practical", lambda _: False)
    problem, least = regulator(1)
    assert lmi.solve(problem).objective == pytest.approx(least, rel=1e-5)


def mixed(rng):
    """Return an inequality with every kind of term, whose scalars are dense if there are many rows."""
    n, m = rng.integers(2, 5, 2)
    S, G, H = lmi.Symmetric("S", n), lmi.Matrix("G", m, n), lmi.Matrix("H", n, m)
    d, a = lmi.Diagonal("d", [1, m - 1]), lmi.Scalar("a")
    A, B, C, E = (rng.normal(size=shape) for shape in ((n, n), (n, m), (m, n), (m, n)))
    corner = a * I(m) + 2 * I(m) + (lmi.Symmetric("Z", m, hollow=True) if rng.random() < 0.5 else 0)
    top = A @ S @ A.T + B @ G + G.T @ B.T - B @ d @ B.T + S @ A + A.T @ S
    F = lmi.symmetric([top], [C @ S + G @ A + a * E + d @ C + H.T, corner])
    return lmi.Problem(positive_semidefinite=[F, S, a + G[0, 0], C @ H + H.T @ C.T + d])


@given(st.integers(0, 10**6))
def test_the_terms_in_numpy_agree_with_explicit_coefficients(seed):
    problem, rng = mixed(np.random.default_rng(seed)), np.random.default_rng(seed)
    layout, y, H = Layout(problem), rng.normal(size=problem.size), np.empty((problem.size,) * 2)
    terms, expected = [factored.Terms(problem, layout.variables, own) for own in layout.inequalities], 0
    for own, F in zip(terms, problem.inequalities.values(), strict=True):
        flat, G = coefficients(problem, F).toarray(), rng.normal(size=F.shape)
        np.testing.assert_allclose(own.constant + own.apply(y), F.evaluate(problem.split(y)), atol=1e-10)
        np.testing.assert_allclose(own.adjoint(G @ G.T), flat.T @ (G @ G.T).ravel(), atol=1e-9)
        own.rescale(G)
        expected += flat.T @ np.kron(G @ G.T, G @ G.T) @ flat
    factored.assemble(problem, terms, H, NEVER)
    np.testing.assert_allclose(np.tril(H), np.tril(expected), rtol=1e-8, atol=1e-7)


@needs_kernel
@given(st.integers(0, 10**6))
def test_the_kernels_schur_complement_is_that_of_explicit_coefficients(seed):
    problem = mixed(np.random.default_rng(seed))
    engine = Engine(Layout(problem))
    iterate = engine.cold_start(ones(problem))
    iterate[engine.parts.notes][1] = 1  # with a scale, the start keeps its bases
    path = EnginePath(engine, engine.layout.numbers(problem.cost, {}), iterate, 0 * np.concatenate(ones(problem)))
    flat = np.vstack([coefficients(problem, F).toarray() for F in problem.inequalities.values()])
    factor = np.tril(path._complement)
    np.testing.assert_allclose(factor @ factor.T, flat.T @ flat * FIRST_DUAL / FIRST_SLACK, rtol=1e-7, atol=1e-7)


@needs_kernel
@pytest.mark.parametrize("plant", [masses(1), masses(4), motor()], ids=lambda plant: str(len(plant.start)))
def test_the_engine_alone_follows_a_state_down_to_1e_minus_40(plant, engine_alone):
    """Far from the limit, the bound is proportional to the square of the state."""
    step = typed(plant)
    assert step(plant.start) > 0
    bounds = [step(plant.start * 10.0**-k) * 100.0**k for k in np.arange(3, 41, 0.5 if len(plant.start) < 8 else 9)]
    assert bounds == pytest.approx([bounds[0]] * len(bounds), rel=1e-5)


@needs_kernel
def test_the_engine_alone_solves_many_multipliers_and_refutes(engine_alone):
    assert lmi.solve(from_data(150)).gap > 0
    P, t = lmi.Symmetric("P", 2), lmi.Scalar("t")
    for problem in (
        lmi.Problem(t, positive_semidefinite=[t * I(2) - P, P - I(2), 0.5 - t]),
        lmi.Problem(positive_definite=[P, P - 4 * P]),
    ):
        with pytest.raises(lmi.InfeasibleError):
            lmi.solve(problem)


@needs_kernel
@pytest.mark.parametrize("seed", range(4))
def test_the_engine_alone_brackets_the_riccati_cost(seed, engine_alone):
    problem, least = regulator(seed)
    found = lmi.solve(problem)
    assert found.objective - found.gap <= least <= found.objective <= least * (1 + 1e-5)


@needs_kernel
@settings(max_examples=12)
@given(st.integers(0, 10**6))
def test_no_forged_evidence_gets_a_false_verdict_from_the_kernel(seed):
    (problem, least), rng = regulator(seed), np.random.default_rng(seed)
    path = in_the_engine(problem)
    outcome, parts = follow(path, Stop()), path._engine.parts
    point = outcome.points[-1]
    for size in 10.0 ** np.arange(-12, 2):
        for part in (parts.anchor, parts.drift, parts.dual, parts.anchor_bases, parts.notes):
            for change in (size, -size, size * rng.normal(size=part.stop - part.start)):
                forged, y = outcome.dual.copy(), point * (1 + size * rng.normal(size=len(point)))
                forged[part] *= 1 + change
                checked = path.check(y, forged)
                assert checked.bound <= least * (1 + 1e-12)
                assert not (checked.is_inside and problem.cost @ y < least * (1 - 1e-12))
                assert not path.check(0 * y, forged, as_ray=True).bound > 0


@needs_kernel
@pytest.mark.parametrize("variable", [lmi.Symmetric("P", 2), lmi.Diagonal("d", 2), lmi.Scalar("t") * I(2)])
def test_the_kernel_passes_no_point_that_only_rounding_puts_inside(variable):
    """Each matrix is singular in exact arithmetic, and its entries are rounded."""
    for seed in range(50):
        rng = np.random.default_rng(seed)
        tall = rng.normal(size=(3, 2))
        F = lmi.symmetric([tall @ variable @ tall.T])
        problem = lmi.Problem(positive_definite=[F])
        y = np.array([1.0, 0.1, 1.0][: problem.size]) * rng.uniform(1, 2)
        assert not in_the_engine(problem).check(y, None).is_inside


@needs_kernel
@pytest.mark.parametrize("value", [np.nan, np.inf, 1e200])
def test_wild_numbers_get_no_verdict_from_the_kernel(value):
    path = in_the_engine(regulator(1)[0])
    outcome = follow(path, Stop())
    with np.errstate(all="ignore"):
        assert path.check(outcome.last, np.full_like(outcome.dual, value)).bound == -np.inf
        assert not path.check(np.full_like(outcome.last, value), outcome.dual).is_inside


def test_the_binding_dual_point_keeps_only_the_directions_that_bind():
    t = lmi.Scalar("t")
    program = explicit(lmi.Problem(t, positive_semidefinite=[t * I(3) - np.diag([1, 2, 1.99])]))
    follow(program, Stop())
    (L,) = program.binding_dual()
    assert L.shape == (3, 1)
    assert pytest.approx(np.diag([0, 1, 0]), abs=1e-3) == L @ L.T


@needs_kernel
@pytest.mark.parametrize("room", [0, 40, 150, 600])
def test_too_little_scratch_memory_is_an_error_and_nothing_beyond_it_is_written(room):
    path, memory = in_the_engine(regulator(1)[0]), np.full(5000, 7.0)
    path._scratch = memory[:room]
    for call in (lambda: path.step(0.0), lambda: path.check(path.point(), path.dual())):
        with pytest.raises(MemoryError):
            call()
    assert (memory[room:] == 7).all()


@needs_kernel
@pytest.mark.parametrize("place", range(1, 5))
@pytest.mark.parametrize("spoil", [lambda array: array[1:], lambda array: array.astype(np.float32)])
def test_arrays_that_do_not_fit_are_refused(place, spoil):
    path = in_the_engine(regulator(1)[0])
    path._arguments = tuple(spoil(own) if k == place else own for k, own in enumerate(path._arguments))
    with pytest.raises(ValueError, match="do not fit"):
        path.step(0.0)


@needs_kernel
@settings(max_examples=200)
@given(st.integers(0, 10**6))
def test_no_table_makes_the_kernel_leave_its_arrays(seed):
    """The sanitizers watch this one. Without them, it shows that there is no crash."""
    rng = np.random.default_rng(seed)
    path = in_the_engine(mixed(rng))
    tables = [np.array(own) if k else own for k, own in enumerate(path._arguments[0])]
    table = tables[rng.choice([k for k in (1, 2, 3, 5) if tables[k].size])]
    table.flat[rng.integers(table.size)] += rng.choice([-100, -2, -1, 1, 2, 100, 10**7])
    path._arguments = (tuple(tables), *path._arguments[1:])
    try:
        lengths = path.step(0.0)
    except (ValueError, MemoryError):
        return
    assert all(0 <= length <= 1 for length in lengths)


@needs_kernel
@pytest.mark.skipif(not COMPLEIB.exists(), reason="COMPleib is not here")
def test_an_end_that_is_too_near_the_boundary_for_the_check_is_repeated_further_inside(engine_alone):
    loop = next(plant for plant in own_lmis._compleib(COMPLEIB) if len(plant.A) == 28).closed()
    norm = control.norm(control.ss(loop.A, loop.Bw, loop.C, loop.Dw), "inf")
    assert lmi.solve(own_lmis._our_norm(loop)).objective == pytest.approx(norm, rel=1e-4)
