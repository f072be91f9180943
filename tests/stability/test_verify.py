import control
import numpy as np
import pytest
from helpers import INTEGRATOR, loop, random_system, random_weight

import robustmpc as rm

K_LQR, P_LQR, _ = control.dlqr(INTEGRATOR.A, INTEGRATOR.B, np.eye(2), 1)
AUTO = {"terminal_cost": "auto", "terminal_set": "auto"}


def integrator(**options):
    return rm.QPMPC(INTEGRATOR, **{"Q": 1, "R": 1, "horizon": 4, "u_bounds": (-1, 1), **options})


def test_proved_loops_converge_and_every_witness_violates_its_condition():
    verdicts, failures = [], set()
    for seed in range(70):
        rng = np.random.default_rng(seed)
        n, m = int(rng.integers(2, 4)), int(rng.integers(1, 3))
        (A, B), Q, R, S = (
            random_system(rng, n, m, rng.uniform(0.8, 1.3)),
            random_weight(rng, n),
            random_weight(rng, m),
            rng.uniform(0, 2),
        )
        box = rm.Polytope(np.vstack([np.eye(n), -np.eye(n)]), rng.uniform(0.1, 3))
        region = ["origin", "auto", "ellipsoid", box, rm.Ellipsoid(random_weight(rng, n), rng.uniform(0.1, 9))][
            seed % 5
        ]
        qp = rm.QPMPC(
            rm.LinearSystem(A, B), Q, R, 4, u_bounds=(-1, 1), x_bounds=(-4, 4),
            difference_weight=S, difference_bounds=(-3, 3),
            terminal_cost="auto" if rng.random() < 0.7 else random_weight(rng, n), terminal_set=region,
        )  # fmt: skip
        x = rng.normal(size=n) * 0.7
        report = rm.verify_stability(qp, x, steps=0)
        verdicts.append(report.verdict)
        if report.verdict == "proved":
            run = rm.simulate(qp, qp.system, x, 80)
            assert set(run.guarantees) == {"optimal"}
            assert np.abs(run.states[-1]).max() < 1e-3
        K, (P, region, _) = report.facts.get("terminal_gain"), qp.terminal
        for condition in report.conditions:
            if condition.holds is not False or not condition.required:
                continue
            failures.add(condition.name)
            z = condition.witness
            if condition.name == "feasible at x0":
                with pytest.raises(rm.InfeasibleError):
                    qp.solve(z)
                continue
            u, after = K @ z, (A + B @ K) @ z
            assert region.contains(z * (1 - 1e-7))
            assert {
                "Lyapunov decrease": after @ P @ after + z @ Q @ z + u @ R @ u + S * (after - z) @ (after - z)
                > z @ P @ z,
                "terminal set invariant": not region.contains(after),
                "terminal set admissible": max(np.abs(u).max(), np.abs(after).max() / 4, np.abs(after - z).max() / 3)
                > 1,
            }[condition.name]
    assert verdicts.count("proved") >= 15
    assert len(failures) == 4


def test_the_difference_terms_enter_the_decrease_and_the_admissibility():
    plain = integrator(**AUTO).terminal
    np.testing.assert_allclose(plain.cost, P_LQR, rtol=1e-9)
    given = {"terminal_cost": P_LQR, "terminal_set": plain.set}
    assert rm.verify_stability(integrator(**given)).verdict == "proved"
    assert not rm.verify_stability(integrator(**given, difference_weight=1))["Lyapunov decrease"].holds
    assert not rm.verify_stability(integrator(**given, difference_bounds=(-0.1, 0.1)))["terminal set admissible"].holds
    assert (
        rm.verify_stability(integrator(**AUTO, difference_weight=1, difference_bounds=(-0.1, 0.1))).verdict == "proved"
    )


def test_the_auto_polytope_is_exactly_the_states_from_which_lqr_keeps_its_limit():
    region, closed = integrator(**AUTO).terminal.set, INTEGRATOR.A - INTEGRATOR.B @ K_LQR
    inputs = np.vstack([K_LQR @ np.linalg.matrix_power(closed, k) for k in range(60)])
    for x in np.random.default_rng(0).uniform(-4, 4, (300, 2)):
        assert region.contains(x) == (np.abs(inputs @ x).max() <= 1)


def test_an_lmi_finds_the_gain_where_the_greedy_one_breaks_a_limit():
    qp = rm.QPMPC(rm.LinearSystem(1.2, 1), 1, 1, 2, u_bounds=(-1, 1), terminal_cost=20, terminal_set=rm.Ellipsoid(1, 9))
    report = rm.verify_stability(qp)
    assert report.verdict == "proved"
    assert -1 / 3 <= report.facts["terminal_gain"].item() < -0.2


def test_a_polytope_past_its_cap_is_undecided_with_advice_that_works():
    assert rm.verify_stability(integrator(**AUTO, max_faces=2)).verdict == "undecided"
    with pytest.raises(rm.SolverError, match=r"did not converge.*'ellipsoid' would serve, or raise max_faces"):
        integrator(**AUTO, max_faces=2).solve([1, 0])
    assert rm.verify_stability(integrator(terminal_cost="auto", terminal_set="ellipsoid")).verdict == "proved"


def test_without_terminal_ingredients_instability_is_shown_but_stability_is_only_local():
    short = rm.verify_stability(rm.QPMPC(rm.LinearSystem(2, 1), 1, 10, 2, u_bounds=(-1, 1)))
    assert (short.verdict, short.unstable) == ("violated", True)
    assert short.facts["spectral_radius"] == pytest.approx(2 - 2 / 11)
    local = rm.verify_stability(integrator(), [0.1, 0])
    assert (local.verdict, local.unstable) == ("undecided", False)
    assert not local["decrease along a run"].required


def test_with_the_origin_on_a_limit_the_unconstrained_law_shows_nothing_and_no_ellipsoid_fits():
    system, limits = rm.LinearSystem(1.2, 1), {"u_bounds": (-1, 0)}  # unstable for x < 0, although its LQR is stable
    assert rm.verify_stability(rm.QPMPC(system, 1, 1, 5, **limits))["unconstrained law stable"].holds is None
    ball = rm.QPMPC(system, 1, 1, 5, terminal_cost="auto", terminal_set=rm.Ellipsoid(1, 1e-6), **limits)
    assert not rm.verify_stability(ball)["terminal set admissible"].holds
    cone = rm.QPMPC(system, 1, 1, 5, **AUTO, **limits)
    assert [rm.verify_stability(cone, [x]).verdict for x in (1, -0.1)] == ["proved", "violated"]


@pytest.mark.parametrize(
    ("qp", "name", "unstable"),
    [
        (integrator(Q=[0, 1], terminal_set="origin"), "weights", False),
        (integrator(x_bounds=(1, 5), terminal_set="origin"), "origin inside the limits", False),
        (rm.QPMPC(rm.LinearSystem(np.diag([2, 0.5]), [0, 1]), 1, 1, 3, **AUTO), "stabilisable", True),
    ],
)
def test_a_failed_premise_is_named(qp, name, unstable):
    report = rm.verify_stability(qp)
    assert (report.verdict, report[name].holds, report.unstable) == ("violated", False, unstable)
    assert rm.verify_stability(integrator(Q=[1, 0], terminal_set="origin")).verdict == "proved"


@pytest.mark.parametrize("region", ["auto", "ellipsoid", "origin"])
def test_a_time_varying_system_is_proved_only_with_a_preview(region):
    stages = [(INTEGRATOR.A * scale, INTEGRATOR.B) for scale in (1.0, 0.9, 1.05)]
    for preview, verdict in ((True, "proved"), (False, "undecided")):
        qp = rm.QPMPC(
            rm.TimeVaryingSystem(stages, preview=preview),
            1,
            1,
            5,
            u_bounds=(-1, 1),
            terminal_cost="auto",
            terminal_set=region,
        )
        assert rm.verify_stability(qp, [2, 0]).verdict == verdict


def test_a_robust_mpc_is_checked_for_gamma_and_for_the_state():
    assert rm.verify_stability(loop(), np.ones(6), exact=True).facts["smallest_gamma"] == pytest.approx(
        2.04951, rel=1e-4
    )
    assert not rm.verify_stability(loop(gamma=2.0))["gamma above the smallest"].holds
    assert rm.verify_stability(loop(), np.full(6, 500))["feasible at x0"].holds is False
