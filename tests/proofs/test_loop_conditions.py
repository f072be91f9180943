"""Each condition and each charge of the proofs about given loops, against closed forms and exact arithmetic."""

import json
from dataclasses import replace
from fractions import Fraction
from functools import cache
from itertools import product

import control
import numpy as np
import pytest
from flint import arb, arb_mat, fmpq
from helpers import edited_files
from hypothesis import given, settings
from hypothesis import strategies as st

import robustmpc as rm
from lmi.precise import with_bits
from robustmpc.proofs.loops import determinants, exclusion, points, quadratic, sampled, taylor
from robustmpc.proofs.loops.certificate import LoopCertificate, claim_holds
from robustmpc.proofs.loops.model import Claim
from robustmpc.systems.rational import FUNCTIONS, Variables

KINDS = {
    "constant": {"controller": -1},
    "varying": {"controller": -1, "varying": True},
    "discrete": {"controller": -1, "discrete": True},
    "discrete and varying": {"controller": -1, "discrete": True, "varying": True},
    "sampled": {"controller": control.tf(1, 1, 0.5)},
    "sampled and varying": {"controller": control.tf(1, 1, 0.5), "varying": True},
}


@cache
def proof(kind):
    """A scalar loop, for which one Lyapunov matrix loses nothing."""
    return rm.analyse_loop(lambda a: (a, 1, 1), {"a": (0.3, 0.7)}, **KINDS[kind]).certificate


def with_bracket(certificate, quantity, **changes):
    return replace(
        certificate, brackets=certificate.brackets | {quantity: certificate.brackets[quantity]._replace(**changes)}
    )


@pytest.mark.parametrize(("kind", "quantity"), list(product(KINDS, ["margin", "decay_rate", "peak_gain"])))
def test_neither_end_of_a_bracket_can_pass_the_other(kind, quantity):
    honest, name = proof(kind), quantity.replace("_", " ")
    assert honest.check().verdict == "proved"
    proved, witnessed, *_ = honest.brackets[quantity]
    assert proved == pytest.approx(witnessed, rel=0.02)
    beyond = witnessed + 1e-3 * (witnessed - proved)
    assert with_bracket(honest, quantity, proved=beyond).check()[f"{name} proved"].holds is False
    for change in ({"witnessed": proved}, {"point": (0.5,)}, {"point": None}):
        assert with_bracket(honest, quantity, **change).check()[f"{name} witnessed"].holds is False
    assert with_bracket(honest, quantity, evidence=None).check()[f"{name} proved"].holds is False


@pytest.mark.parametrize("quantity", ["decay_rate", "peak_gain"])
def test_a_witness_must_lie_in_the_ranges(quantity):
    assert with_bracket(proof("constant"), quantity, point=(0.71,)).check().verdict == "violated"


def test_a_gain_counts_only_with_stability_and_a_verdict_only_with_the_whole_ranges():
    short = with_bracket(proof("constant"), "margin", proved=0.99).check()
    assert (short["stable in the ranges"].holds, short["a peak gain needs a stable loop"].holds) == (None, False)


def test_an_end_that_fails_its_check_decides_nothing_about_stability():
    assert with_bracket(proof("constant"), "margin", evidence=None).check()["stable in the ranges"].holds is None
    assert not with_bracket(proof("constant"), "margin", witnessed=0.5).check().unstable


def test_a_check_that_cannot_finish_proves_nothing(monkeypatch):
    def overflow(*_):
        raise OverflowError

    honest = proof("constant")
    monkeypatch.setattr(exclusion, "holds", overflow)
    assert honest.check()["margin proved"].holds is None


def test_a_discrete_loop_has_no_gain_at_an_infinite_frequency():
    direct = model_of(lambda a: control.tf([3, a], [1, a], 1), {"a": (0.1, 0.2)})
    assert (points.gain_at(direct, [0.1], np.inf), points.gain_at(direct, [0.1], 0)) == pytest.approx((0, 3.1 / 1.1))


def model_of(plant, ranges, **options):
    return rm.analyse_loop(plant, ranges, time_limit=5, **options)._model


def test_a_polynomial_that_is_never_zero_proves_nothing_without_a_point_that_holds():
    unstable = model_of(lambda a: (a, 1, 1), {"a": (1, 2)})
    assert not claim_holds(unstable, Claim(), [])
    assert not claim_holds(replace(unstable, varying=True), Claim(), -np.ones((1, 1)))
    # Its gain is above 2 at every frequency.
    strong = model_of(lambda a: control.tf([3, 3 * a], [1, a]), {"a": (1, 1.1)})
    assert [claim_holds(strong, Claim(gain=gain), []) for gain in (2, 4)] == [False, True]


def test_a_denominator_that_cancels_from_the_poles_must_still_not_be_zero():
    model = model_of(lambda a: [[-1, 1 / a], [0, -1]], {"a": (1, 2)})
    assert [claim_holds(model, Claim(multiple), []) for multiple in (2.9, 3.1)] == [True, False]
    assert quadratic.vertices_of(model, Claim(3.1)) is None


def test_a_pole_that_leaves_through_minus_one_is_noticed():
    model = model_of(lambda a: [[a]], {"a": (-0.9, -0.7)}, discrete=True)
    assert [claim_holds(model, Claim(multiple), []) for multiple in (1.99, 2.01)] == [True, False]


def test_a_pair_of_poles_that_crosses_the_axis_is_noticed():
    model = model_of(lambda damping: [[0, 1], [-1, -damping]], {"damping": (1, 2)})
    assert [claim_holds(model, Claim(multiple), []) for multiple in (1, 3.1)] == [True, False]


def test_control_points_within_their_rounding_of_zero_prove_nothing():
    values = np.array([[1.0, 1e-17]])
    assert exclusion.is_one_sided(values, exclusion.Piece([], np.array([values, values])).errors)
    assert not exclusion.is_one_sided(values, exclusion.Piece([], np.array([values, [[1.0, 1.0]]])).errors)
    assert not exclusion.is_one_sided(np.array([[1.0, -1, 0], [1, 1, -1]]), np.zeros((2, 3)))


def test_varying_parameters_need_one_matrix_for_all_pieces_and_a_symmetric_one():
    constant, varying = proof("sampled"), proof("sampled and varying")
    cover = constant.brackets["peak_gain"]
    assert len(cover.evidence.roots) > 1
    assert not claim_holds(varying.model, Claim(gain=cover.proved), cover.evidence)
    assert not claim_holds(constant.model, Claim(gain=cover.proved), cover.evidence._replace(splits=[0]))
    two = model_of(lambda a: -a * np.eye(2), {"a": (1, 2)}, varying=True)
    assert [claim_holds(two, Claim(), np.array([[1, corner], [0, 1]])) for corner in (0, 0.1)] == [True, False]


@given(st.lists(st.integers(-3, 6), min_size=2, max_size=6))
def test_rouths_table_agrees_with_the_roots(coefficients):
    roots = np.roots(coefficients[::-1])
    expected = bool(coefficients[-1]) and roots.real.max(initial=-1) < -1e-7
    assert points.is_hurwitz([fmpq(own) for own in coefficients]) == expected


def test_balls_that_hold_zero_decide_nothing():
    assert points.is_hurwitz([arb(0, 1e-9), arb(1)]) is None


def test_the_zero_polynomial_is_not_stable():
    assert points.is_hurwitz([fmpq(0)]) is False


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_a_determinant_by_interpolation_is_that_of_the_formula(seed):
    rng, (a, b, *_) = np.random.default_rng(seed), Variables(2).ring.gens()
    terms = [a**0, a, b, a * b, a**2, 0 * a, 0 * a]
    M = [[sum(terms[k] * int(rng.integers(-3, 4)) for k in rng.choice(7, 2)) / 3 for _ in range(3)] for _ in range(3)]
    expected = sum(M[0][k] * (M[1][k - 2] * M[2][k - 1] - M[1][k - 1] * M[2][k - 2]) for k in range(3))
    assert determinants.determinant(M) == expected


@pytest.mark.parametrize("function", FUNCTIONS)
def test_the_range_of_an_atom_holds_its_values(function):
    variables = Variables(1)
    x = variables.variable(0)
    wide = function in ("sin", "cos", "sinc", "abs")
    variables.atom(function, (9 * x**2 - 4) / (x + 2) if wide else (x**2 + 0.1) / (x + 3))
    low, high = variables.with_atoms([(fmpq(-1), fmpq(1))])[1]
    assert all(low < variables.at([value])[1] < high for value in np.linspace(-1, 1, 201).tolist())
    assert variables.with_atoms([(fmpq(-4), fmpq(1))]) is None


@pytest.mark.parametrize("width", [0.0, 1e-3, 0.2])
@pytest.mark.parametrize("speed", [0.01, 3, 300])
def test_a_taylor_model_holds_the_exponential_with_its_rounding(width, speed):
    variables = Variables(2)
    a, b = map(variables.variable, (0, 1))
    matrix = variables.matrix([[-speed / a, 1e4 * b / 3], [-1e-4 * a * b * speed, -0.1]])
    (model,) = taylor.evaluated([matrix], np.array([[[1 - width, 1 + width], [2 - width, 2 + width]]]))
    found = model.exponential()
    for s, t in product((-1, 0, 0.5, 1), repeat=2):
        ends = [
            (fmpq(*Fraction(c - width).as_integer_ratio()), fmpq(*Fraction(c + width).as_integer_ratio()))
            for c in (1, 2)
        ]
        values = [
            (low + high) / 2 + (high - low) * int(2 * own) / 4 for (low, high), own in zip(ends, (s, t), strict=True)
        ]
        true = with_bits(300, lambda values=values: arb_mat(2, 2, [entry.at(values) for entry in matrix.flat]).exp())
        for i, j in np.ndindex(2, 2):
            quadratic_part = sum(
                Fraction(c) * Fraction(w)
                for c, w in zip(found.terms[0, :, i, j], (1, s, t, s * s, s * t, t * t), strict=True)
            )
            missed = with_bits(
                300, lambda i=i, j=j, q=quadratic_part, true=true: abs(true[i, j] - fmpq(q.numerator, q.denominator))
            )
            assert missed < found.error[0, i, j]
    assert found.error.max() <= (1e-9 if width == 0 else np.inf) * found.size.max()


def test_a_piece_is_charged_its_curvature_and_its_error():
    model = proof("sampled").model

    def holds(slope=0.0, curvature=0.0, error=0.0):
        loop = taylor.Taylor(np.reshape([0.5, slope, curvature], (1, 3, 1, 1)), np.full((1, 1, 1), error), 1)
        return sampled.judged(model, Claim(), loop, np.ones((1, 1, 1))).holds[0]

    assert holds(slope=0.3) and holds(curvature=0.3) and holds(error=0.3)
    assert not (holds(slope=0.51) or holds(curvature=0.51) or holds(error=0.51))


def stable_throughout(data, multiple, rate=0.0):
    """The file's scalar loop, with none of our code."""

    def value(entry, a):
        if isinstance(entry, str):
            return float(Fraction(entry))
        top, bottom = (sum(float(Fraction(term[0])) * a ** term[1] for term in terms) for terms in entry)
        return top / bottom

    low, high = data["parameters"][0]["range"]
    for a in (low + high) / 2 + multiple * (high - low) / 2 * np.linspace(-1, 1, 9):
        flow, law = (np.array([[value(entry, a) for entry in row] for row in data[key]]) for key in ("flow", "law"))
        if data["time"] == "sampled":
            flow = np.append(
                np.exp(flow[0, 0] * data["dt"]), flow[0, 1:] * np.expm1(flow[0, 0] * data["dt"]) / flow[0, 0]
            )
        pole = (flow @ law).flat[0]
        assert pole < -rate if data["time"] == "continuous" else abs(pole) < np.exp(-rate * data["dt"])


@pytest.mark.parametrize("kind", ["constant", "discrete and varying", "sampled"])
def test_an_edited_file_is_refused_or_keeps_its_claims(kind, tmp_path):
    path, outcomes = tmp_path / "loop.json", set()
    rm.save(LoopCertificate(proof(kind).model, dict(list(proof(kind).brackets.items())[:2])), path)
    for _, data in edited_files(json.loads(path.read_text())):
        path.write_text(json.dumps(data))
        try:
            outcomes.add(verdict := rm.load_certificate(path).check().verdict)
        except rm.InputError:
            continue
        if verdict == "proved":
            stable_throughout(data, max(1, data["margin"]["proved"]))
            stable_throughout(data, 1, data.get("decay_rate", {}).get("proved") or 0)
    assert outcomes >= {"proved", "violated"}
