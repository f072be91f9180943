import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import robustmpc as rm
from robustmpc.metro import Direction, HeadwayLine, LoopLine, OpenLine, TwoWayLine


@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 4))
def test_the_loop_matrices_follow_the_scalar_recursion_with_explicit_trains_and_stations(seed, M, spare):
    rng, N = np.random.default_rng(seed), M + spare
    line, x = LoopLine(N, M), rng.normal(size=N)
    # delay[train, station]. Train 0 is the last; the one ahead of train M-1 is train 0, a lap behind in its count.
    delay = {(0, k): x[k] for k in range(spare)} | {(i, spare + i): x[spare + i] for i in range(M)}
    for step in range(2 * N):
        rates, u = rng.uniform(0.2, 0.5, M), rng.normal(size=M)
        for i in range(M):
            k, load = spare + i + step + 1, 0.2 * rates[i]
            ahead = delay[i + 1, k] if i + 1 < M else delay[0, k - N]
            delay[i, k] = (delay[i, k - 1] - load * ahead + u[i]) / (1 - load)
        x = line.at(rates).A @ x + line.at(rates).B @ u
        np.testing.assert_allclose(x[spare:], [delay[i, spare + i + step + 1] for i in range(M)], atol=1e-9)
        assert list(line.stations_at(step + 1)) == [(spare + i + step + 1) % N for i in range(M)]


@given(st.integers(0, 10**6))
def test_the_open_line_satisfies_the_implicit_equations_10(seed):
    rng = np.random.default_rng(seed)
    rate, share, x, u, w = (
        rng.uniform(0, 1, 4),
        rng.uniform(0, 1, 4),
        rng.normal(size=8),
        rng.normal(size=8),
        rng.normal(size=4),
    )
    system = OpenLine(rate, share).system()
    after, before = system.A @ x + system.B @ u + system.Bw @ w, np.r_[0, 0, x[:-2]]
    boarding, leaving = rate * (after[::2] - x[::2]) + u[1::2], share * before[1::2]
    np.testing.assert_allclose(after[::2], before[::2] + 0.02 * (boarding + leaving) + u[::2] + w, atol=1e-12)
    np.testing.assert_allclose(after[1::2], before[1::2] + boarding - leaving, atol=1e-12)


def test_the_headway_model_gives_the_independently_measured_norms():
    experiment = rm.load_case("headway-14").experiment()
    for name, expected in (("qp", [38.01, 23.98, 18.76, 13.60, 9.08, 5.80]), ("none", [38.01, 36.31, 35.41, 33.79])):
        np.testing.assert_allclose(
            np.linalg.norm(experiment.run(name)[0].states, axis=1)[: len(expected)], expected, atol=0.006
        )


def test_the_nominal_two_way_timetable_has_its_measured_overlaps():
    line = rm.load_case("guangzhou")._line
    together, overlapping = line.overlaps(np.zeros((20, 13)))
    assert (np.linalg.norm(together), overlapping.sum()) == (pytest.approx(201.69, abs=0.005), 120)
    physical = rm.load_case("guangzhou", {"terminal_pairs": False})._line.overlaps(np.zeros((20, 13)))[1]
    assert physical.sum() < 120 and not (physical & (together == 0)).any()


def test_the_two_directions_see_the_same_opposite_pairs_and_an_arrival_is_held():
    line, (up, down) = rm.load_case("guangzhou")._line, np.random.default_rng(0).uniform(0, 30, (2, 5, 13))
    np.testing.assert_allclose(
        line.overlaps(up, down)[0][:, 12:], line.reversed().overlaps(down, up)[0][:, :11:-1], atol=1e-9
    )
    assert line.advance(200 * np.eye(13)[4], np.zeros(25), np.zeros(25))[4] == 200 + 20 + 45 - 150


WAY = Direction([0, 100], [0, 90], 45, 30, 20)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: LoopLine(14, 14), "trains must be fewer than stations"),
        (lambda: LoopLine(18, 14, (0.2, 5)), "must be below 1"),
        (lambda: LoopLine(18, 14, (0.5, 0.2)), r"\(low, high\)"),
        (lambda: LoopLine(18, 14).system("vertices"), "per-train"),
        (lambda: LoopLine(18, 14).system("pertrain"), "did you mean 'per-train'"),
        (lambda: OpenLine([0.3], 1.5), "alighting_share"),
        (lambda: OpenLine([0.3], 0, min_headway=200), "min_headway"),
        (lambda: HeadwayLine([0.3], 0, u_bounds=(1, 2)), "must contain 0"),
        (lambda: Direction([0, 100], [0, 110], 45, 30, 20), "min_run_time is above run_time at station 2"),
        (lambda: Direction([0, 100], [0, 90], 45, 50, 20), "min_dwell is above dwell"),
        (lambda: TwoWayLine(WAY, WAY, headway=60), "headway must be at least"),
    ],
)
def test_an_impossible_line_is_refused(build, message):
    with pytest.raises(rm.InputError, match=message):
        build()
