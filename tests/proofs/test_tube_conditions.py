"""Each condition of the two tubes, alone: a true certificate for a scalar plant, with one part spoiled."""

from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from scipy import sparse

import robustmpc as rm
from lmi.errors import SolverError
from lmi.formulations.data import Bound, Channels
from lmi.precise import Precise
from robustmpc.proofs import response, uncertain_tube
from robustmpc.proofs.sections import Bounds, Signals
from robustmpc.systems.sets import Multipliers

ONE = np.ones((1, 1))
LIMITS = {"w_bounds": (-0.1, 0.1), "u_bounds": (-1, 1), "x_bounds": (-2, 2)}
OBSERVED = {"output": [[1]], "noise_bounds": (-0.01, 0.01), "estimate_bounds": (-0.1, 0.1)}
OPTIONS = {"plain": {}, "tracking": {"set_point": [0.5], "w_bounds": (0, 0.2)}, "observed": OBSERVED}


def array(*values):
    return np.array(values, float)


def bound(centre, radius):
    return Bound(array(centre), array(radius))


@cache
def known(kind="plain"):
    return rm.TubeMPC(rm.LinearSystem(1.2, 1, 1), 1, 1, 3, **(LIMITS | OPTIONS[kind])).solve([1.0]).certificate


def with_tube(kind="plain", **changes):
    return replace(known(kind), tube=replace(known(kind).tube, **changes))


def with_observer(**changes):
    return with_tube("observed", observer=known("observed").tube.observer._replace(**changes))


def with_steady(**changes):
    return with_tube("tracking", steady=known("tracking").tube.steady._replace(**changes))


def leaking_memory():
    """The observer sees the first state alone, and w reaches the second."""
    plant = rm.LinearSystem(0.5, 1, 1).delayed(1)
    proof = rm.TubeMPC(plant, 1, 1, 3, **LIMITS, **OBSERVED).solve([1.0]).certificate
    return replace(proof, tube=replace(proof.tube, vertex=proof.tube.vertex._replace(Bw=array([1], [1e-9]))))


def too_short():
    """One input cannot move two states in one step."""
    plant = rm.LinearSystem([[0.5, 0.2], [0, 0.6]], [0, 1])
    mpc = rm.QPMPC(plant, 1, 1, 3, tracked=[[1, 0]], set_point=[0.1], u_bounds=(-1, 1), terminal_set="origin")
    proof = mpc.solve([0, 0]).certificate
    return replace(proof, tube=replace(proof.tube, horizon=1), state=None)


def far_steady_state():
    proof = known("tracking")
    return replace(proof, wanted=proof.wanted + 1e12)


def without_room_at_rest():
    stage = replace(known("tracking").tube.stage, u_lower=array(0), u_upper=array(0))
    return with_tube("tracking", stage=stage, disturbance=None, centre=None)


KNOWN = [
    ("Lyapunov decrease", False, lambda: with_tube(terminal_cost=0.9 * known().tube.terminal_cost)),
    ("tube gain stable", False, lambda: with_observer(K=0 * ONE)),
    ("observer stable", False, lambda: with_observer(L=0 * ONE)),
    ("memory is known exactly", False, leaking_memory),
    ("steady states are equilibria", False, lambda: with_steady(basis=array([1], [1]))),
    ("steady states are equilibria", False, lambda: with_steady(weight=0 * ONE)),
    ("the centre is an equilibrium", False, lambda: with_tube("tracking", centre=array(0, 0))),
    ("limits leave room", False, lambda: with_tube(disturbance=bound(0, 1))),
    ("terminal equality", False, lambda: with_tube(lengths=None)),
    ("terminal set invariant", False, lambda: replace(known(), multipliers=None)),
    ("terminal set invariant", False, lambda: with_tube(lengths=0 * known().tube.lengths)),
    ("convergence", False, too_short),
    ("convergence", False, without_room_at_rest),
    ("convergence", None, lambda: with_tube(disturbance=bound(0.05, 0.01))),
    ("tightening", None, lambda: with_observer(K=(-0.2 - 1e-9) * ONE)),
    ("feasible at x0", False, lambda: replace(known(), state=array(3))),
    ("feasible at x0", False, lambda: replace(known("tracking"), wanted=None)),
    ("feasible at x0", None, far_steady_state),
]


@pytest.mark.parametrize("kind", OPTIONS)
def test_the_true_certificates_hold_in_full(kind):
    assert all(condition.holds for condition in known(kind).check().conditions)


@pytest.mark.parametrize(("name", "outcome", "spoiled"), KNOWN)
def test_each_condition_of_a_tube_notices_its_fault(name, outcome, spoiled):
    assert spoiled().check()[name].holds is outcome


@pytest.mark.parametrize("seed", range(20))
def test_the_largest_effect_is_rounded_up(seed):
    a, row, radius = np.random.default_rng(seed).uniform(0.1, 0.9, 3)
    assert response.support(row * ONE, bound(0, radius))[0] >= Fraction(row) * Fraction(radius)
    found = response.largest_effect(Precise(row * ONE), Precise(a * ONE), [(Precise(ONE), bound(0, radius))])[0]
    exact = Fraction(row) * Fraction(radius) / (1 - Fraction(a))
    assert exact <= found <= exact * (1 + 1e-8)


@pytest.mark.parametrize("order", [1, -1])
def test_the_largest_effect_charges_products_that_cancel(order):
    b = 1 + 2.0**-30
    rows, entering = Precise(array([b, -1][::order])), Precise(array([b], [b * b])[::order])
    assert response.largest_effect(rows, Precise(np.zeros((2, 2))), [(entering, bound(0, 1))])[0] >= 2.0**-60


@pytest.mark.parametrize("a", [1.0, 2.0])
def test_a_loop_that_does_not_fade_has_no_largest_effect(a):
    with pytest.raises(SolverError, match="not stable"):
        response.largest_effect(Precise(ONE), Precise(a * ONE), [(Precise(ONE), bound(0, 1))])


@cache
def uncertain(gains=1):
    plant = rm.PolytopicSystem([(a, 1, 1) for a in (0.9, 1.2)])
    return rm.TubeMPC(plant, 1, 1, 3, gain=[[-0.6], [-0.9]][:gains], **LIMITS).solve([1.0]).certificate


def with_part(gains=1, **changes):
    proof = uncertain(gains)
    return replace(proof, parts=(*proof.parts[:-1], proof.parts[-1]._replace(**changes)))


def with_model(gains=1, **changes):
    return replace(uncertain(gains), model=replace(uncertain(gains).model, **changes))


def with_course(gains=1, **changes):
    proof = uncertain(gains)
    return replace(proof, plan=(*proof.plan[:-1], proof.plan[-1]._replace(**changes)))


def with_weights(factor):
    found = uncertain().parts[0].multipliers
    return with_part(multipliers=found._replace(weights=factor * found.weights))


def cheap_gains():
    return replace(uncertain(2), parts=tuple(part._replace(price=1.5) for part in uncertain(2).parts))


def no_plan(radius):
    return replace(with_model(disturbance=bound(0, radius)), plan=None)


UNCERTAIN = [
    ("sections bounded", False, lambda: with_weights(0)),
    ("sections bounded", False, lambda: with_weights(0.4)),
    ("gains robustly stable", False, lambda: with_part(K=-0.1 * ONE)),
    ("limits leave room", False, lambda: with_model(centre=array(3, 0))),
    ("convergence", None, lambda: with_model(centre=array(0.1, 0))),
    ("convergence", False, lambda: with_part(move_weight=-ONE)),
    ("convergence", False, lambda: with_part(2, P=None)),
    ("convergence", False, lambda: with_part(2, P=0.1 * ONE)),
    ("convergence", False, lambda: with_part(2, price=-2.0)),
    ("convergence", False, cheap_gains),
    ("feasible at x0", False, lambda: replace(uncertain(), state=array(1.9))),
    ("feasible at x0", False, lambda: with_course(last=0.01 * uncertain().plan[0].last)),
    ("feasible at x0", False, lambda: with_course(last=100 * uncertain().plan[0].last)),
    ("feasible at x0", False, lambda: with_course(2, share=-1e-9)),
    ("the limits bear the disturbance", True, lambda: no_plan(0.6)),
    ("the limits bear the disturbance", None, lambda: no_plan(0.7)),
]


@pytest.mark.parametrize("gains", [1, 2])
def test_the_true_uncertain_certificates_hold_in_full(gains):
    for proof in (uncertain(gains), replace(uncertain(gains), plan=None)):
        assert all(condition.holds for condition in proof.check().conditions)


@pytest.mark.parametrize(("name", "outcome", "spoiled"), UNCERTAIN)
def test_each_condition_of_an_uncertain_tube_notices_its_fault(name, outcome, spoiled):
    proof = spoiled()
    assert proof.check()[name].holds is outcome
    if name == "feasible at x0":
        assert not proof.checker.holds(proof.state, proof.plan)


def test_a_weight_on_the_moves_must_be_symmetric():
    assert not uncertain_tube._is_definite(array([1, 0.1], [0, 1]))


@pytest.mark.parametrize("seed", range(20))
def test_a_sections_bounds_are_rounded_up(seed):
    """The row of x⁺ under the gain is a + K, whose terms cancel."""
    a, offset = np.random.default_rng(seed).uniform(1, 2, 2)
    b, model, V = a / 3, uncertain().model, array([1], [-1])
    model = replace(model, vertices=(model.vertices[0]._replace(A=a * ONE, B=b * ONE),), disturbance=bound(0, 0))
    signals = Signals(model, -3 * ONE, V)
    found = Multipliers(1 * (signals.rows < 0), np.abs(signals.rows))
    following = Bounds(signals, V, found).held(np.full(2, offset), 0.0)
    assert following.min() >= abs(Fraction(a) - 3 * Fraction(b)) * Fraction(offset)


def test_prices_refute_a_program_only_beyond_their_residual_and_rounding():
    def refutes(rows, sides, reach=1.0):
        return uncertain_tube.refutes(sparse.csr_array(array(*rows)), array(*sides), np.ones(len(sides)), 0, reach)

    assert refutes([[1], [-1]], [1, -2])
    assert not refutes([[1], [-1]], [2, -1])
    assert not refutes([[1], [-0.9]], [1, -2], reach=100)
    assert not refutes([[1], [1e-17], [-1]], [0, 0, -1], reach=1e18)


@pytest.mark.parametrize("seed", range(10))
def test_the_room_at_a_centre_is_rounded_down(seed):
    row, x = np.random.default_rng(seed).uniform(1, 2, 2)
    model = replace(uncertain().model, rows=array([row, 0, 0, 0]), room=array(row * x + 1e-9), centre=array(x, 0))
    assert Signals(model, -ONE, array([1], [-1])).room[0] <= Fraction(model.room[0]) - Fraction(row) * Fraction(x)


def test_the_cost_of_several_gains_is_not_shown_to_fall_under_open_channels():
    proof = with_model(2, channels=Channels(0.01 * ONE, ONE, 0 * ONE, 0 * ONE, (1,), (1,)), cornered=False)
    assert uncertain_tube._convergence(proof.model, proof.parts).holds is False


def test_the_gains_must_share_the_whole_cost_between_them():
    proof = uncertain(2)
    each_alone = [part._replace(price=1.0) for part in proof.parts]
    assert all(uncertain_tube._cost_falls(proof.model, part) for part in each_alone)
    assert uncertain_tube._convergence(proof.model, each_alone).holds is False


@pytest.mark.parametrize(("horizon", "arrives"), [(1, False), (2, True)])
def test_a_double_integrator_needs_two_steps_from_one_steady_state_to_another(horizon, arrives):
    plant = rm.LinearSystem([[1, 1], [0, 1]], [0.5, 1])
    mpc = rm.QPMPC(plant, 1, 1, horizon, u_bounds=(-1, 1), set_point=[1, 0], terminal_set="origin")
    assert rm.verify_stability(mpc)["convergence"].holds is arrives
