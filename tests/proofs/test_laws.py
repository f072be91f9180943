"""Each condition of a saturated or a scheduled law, alone, on scalar plants with numbers by hand."""

from dataclasses import replace

import numpy as np
import pytest

import robustmpc as rm
from lmi.formulations.data import Bound, Channels, Design, Limit, Specification, Vertex
from robustmpc.proofs import laws
from robustmpc.proofs.certificate import Certificate, design_holds

ONE = np.ones((1, 1))


def array(*values):
    return np.array(values, float)


def plant(a, b=1.0):
    return Vertex(a * ONE, b * ONE, ONE)


def limit(name, lower, upper, C=1.0):
    signal = "input" if name[0] == "u" else "next state"
    return Limit(name, signal, C * ONE, array(lower), array(upper), name.endswith("norm"))


def proof(vertices, K, P, u, level, present=None, auxiliary=None, x=1.0, **changes):
    spec = replace(Specification(vertices, None, ONE, 0 * ONE, ONE, array(0), array(0)), **changes)
    matrices = tuple(own * ONE for own in np.ravel(P))
    design = Design(K, matrices, level, spec.gamma, np.zeros(0), np.zeros((0, 0)), auxiliary=auxiliary)
    return Certificate(spec, array(x), array(u), design, plant=present)


def saturated(H=-0.5, u=-0.7, P=2.0, more=(), lower=-0.7, **changes):
    """x⁺ = x + u under sat(-x). The loop is 0 or 1 + H, so P = 2 needs H < -0.293."""
    limits = (limit("u_bounds", lower, 0.6), *more)
    return proof((plant(1),), -ONE, P, u, P, auxiliary=H * ONE, **({"limits": limits} | changes))


def scheduled(second=-2.0, b=1.0, u=-3.0, P=2.0, level=2.0, present=None, **changes):
    """a is 1 or 2, and each gain cancels its own. The present plant has a = 3."""
    K = array(-1, second).reshape(2, 1, 1)
    return proof((plant(1), plant(2, b)), K, P, u, level, present or plant(3), **({"free_move": True} | changes))


def failing(certificate):
    names = {c.name for exact in (False, True) for c in certificate.check(exact=exact).conditions if not c.holds}
    assert design_holds(certificate) == (not names)
    return names


def with_limit(name, lower, upper, **changes):
    return scheduled(limits=(limit(name, lower, upper),), **changes)


EDGES = [
    ("cost decrease", saturated, -0.3, -0.29),
    ("u_bounds", saturated, -0.6, -0.61),
    ("u = Kx", lambda u: saturated(u=u), -0.7, -0.69),
    ("u = Kx", lambda u: saturated(u=u), -0.7, -1.0),
    ("u = Kx", lambda u: saturated(u=u, lower=-2), -1.0, -2.0),
    ("u_norm", lambda radius: saturated(more=(limit("u_norm", -np.inf, radius),)), 1.0, 0.99),
    ("x_bounds", lambda upper: saturated(more=(limit("x_bounds", -9, upper),)), 0.5, 0.49),
    ("cost decrease", scheduled, -1.3, -1.29),
    # With b = 1/4 and K = (-1, -8), each vertex is at 0, and the mean of the pair is (1 - 8 + 2 - 1/4)/2.
    ("cost decrease", lambda b: scheduled(second=-2 / b, b=b), 0.7, 0.25),
    ("first move", lambda u: scheduled(u=u), -2.3, -2.29),
    ("first move", lambda P: scheduled(u=-2.5, P=(2, P)), 3.9, 4.1),
    ("first move", lambda gamma: scheduled(u=-2.9, P=2.5, level=2.5, gamma=gamma), 1.7, 1.6),
    ("u_bounds", lambda upper: with_limit("u_bounds", -9, upper), 2.0, 1.99),
    ("u_bounds at the first move", lambda lower: with_limit("u_bounds", lower, 9), -3.0, -2.99),
    ("x_bounds", lambda upper: with_limit("x_bounds", -9, upper, second=-1.5), 0.5, 0.49),
    ("x_bounds at the first move", lambda upper: with_limit("x_bounds", -9, upper, u=-2.5), 0.5, 0.49),
]


@pytest.mark.parametrize(("name", "build", "good", "bad"), EDGES)
def test_each_condition_fails_alone(name, build, good, bad):
    assert failing(build(good)) == set()
    assert failing(build(bad)) == {name}


def test_the_set_point_must_rest_on_the_present_plant_too():
    def centred(present):
        return proof((plant(1),), -ONE, 2, 0, 0, present, x=5, x_centre=array(5), free_move=True)

    assert failing(centred(plant(1))) == set()
    assert failing(centred(plant(1.1))) == {"set-point is an equilibrium"}


def with_design(certificate, **changes):
    return replace(certificate, design=replace(certificate.design, **changes))


@pytest.mark.parametrize(
    "misfit",
    [
        replace(scheduled(), plant=None),
        scheduled(free_move=False),
        scheduled(channels=Channels(ONE, ONE, ONE, ONE, (1,), (1,))),
        with_design(scheduled(), K=-np.ones((3, 1, 1))),
        with_design(scheduled(), auxiliary=ONE),
        saturated(limits=(limit("u_bounds", -9, 9, C=2),)),
        saturated(disturbance=Bound(array(0), array(1))),
        proof((plant(1),) * 5001, -ONE, 2, -1, 2, auxiliary=-ONE, limits=(limit("u_bounds", -9, 9),)),
    ],
)
def test_a_law_that_the_loops_would_not_cover_is_refused(misfit):
    assert failing(misfit) == {"the law fits the problem"}


def test_a_limit_on_the_state_does_not_saturate_the_input():
    spec = saturated(more=(limit("x_bounds", -0.1, 0.1),)).specification
    assert np.ravel(laws.input_box(spec)).tolist() == [-0.7, 0.6]


def test_a_limit_on_a_sum_of_inputs_cannot_saturate_them():
    on_the_sum = Limit("u_bounds", "input", np.ones((1, 2)), array(-1), array(1))
    two_inputs = Vertex(ONE, np.ones((1, 2)), ONE)
    spec = Specification((two_inputs,), None, ONE, np.eye(2), ONE, array(0), array(0, 0))
    design = replace(saturated().design, K=-np.ones((2, 1)), auxiliary=-np.ones((2, 1)))
    assert "that input alone" in laws.misfit(replace(spec, limits=(on_the_sum,)), design, knows_the_plant=False)


@pytest.mark.parametrize("distance", [1e-9, 1e-12, 1e-14, 1e-16])
def test_a_step_next_to_a_set_point_passes_its_own_check(distance):
    mpc = rm.RobustMPC(rm.LinearSystem(0.7, 1), 1, 1, u_bounds=(-1, 1), set_point=[0.3])
    assert mpc.solve([0.3 + distance]).certificate.check().verdict == "proved"
