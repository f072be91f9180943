import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import robustmpc as rm
from robustmpc.metro import SegmentLine

LINE = rm.load_case("line14")._line


def test_20_equals_the_lp_for_every_fleet():
    found, trains = rm.traffic_phases(LINE), np.arange(1, 78)
    travel = LINE.run_time + LINE.min_dwell
    np.testing.assert_allclose(
        found.headway, np.maximum(np.maximum(travel.sum() / trains, 72), 78 * 30 / (78 - trains)), rtol=1e-7
    )
    assert list(trains[np.equal(found.phase, "capacity")]) == list(range(21, 46))
    np.testing.assert_allclose(found.dwell + found.separation, found.headway)
    assert (found.best_fleet, found.platform_dwell[4]) == (21, pytest.approx(20))


@pytest.mark.parametrize(
    ("demand", "expected"),
    [
        (0, [302.37, 151.19, 100.79, 72, 72, 130]),
        (5, [668.18, 203.47, 101.43, 72, 72, 142]),
        (8, [826.90, 255.28, 133.56, 78.86, 78.86, 157]),
    ],
)
def test_the_independently_measured_headways(demand, expected):
    assert [LINE.headway(m, demand) for m in (5, 10, 15, 21, 45, 60)] == pytest.approx(expected, abs=0.01)


def test_example_7():
    assert [LINE.fleet_range(demand) for demand in (1, 3, 5, 8)] == [(4, 73), (10, 63), (16, 54), None]


@given(st.integers(0, 10**6))
def test_theorems_3_to_5_on_random_lines(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(3, 10))
    platform, m, demand = np.r_[True, rng.random(n - 1) < 0.4], int(rng.integers(1, n)), rng.uniform(0, 15)
    line = SegmentLine(rng.uniform(5, 30, n), 20 * platform, rng.uniform(10, 40, n), platform=platform)
    rate, free, fleet = line.headway(m, demand), line.free_headway(m), line.fleet_range(demand)
    assert line.verify(m, demand).verdict == "proved"
    for _ in range(2):  # Theorem 3: the rate depends neither on the first departures nor on where the trains stand
        system = line.recursion(m, demand, occupied=rng.permutation(np.arange(n) < m))
        times = system.iterate(rng.uniform(0, 200, n), 1200)
        np.testing.assert_allclose((times[-1] - times[360]) / 840, rate, rtol=2e-3)
    assert line.headway(m, demand, delta=1) == pytest.approx(free)  # Theorem 4
    assert rate >= free * (1 - 1e-9)  # Theorem 5
    if fleet is not None and fleet[0] <= m <= fleet[1]:  # Proposition 6
        assert rate == pytest.approx(free)


def test_the_real_time_step_by_hand():
    line = SegmentLine([10, 10, 10], [20, 0, 0], 5)  # one train, lap 50; λ = 20 gives δ = (500/50)/20
    assert list(line.next_departures([0, 10, 20], 1, 20, occupied=[1, 0, 0])) == [
        0.5 * 20 + 0.5 * 0 + 0.5 * 10 + 50,
        75,
        85,
    ]


def test_the_uncontrolled_law_fails_theorem_3_and_diverges():
    assert not LINE.verify(21, 5, law="uncontrolled")["monotone"].holds
    experiment = rm.load_case("line14").experiment()
    assert experiment.run("controlled")[1]["final_headway_spread"] < 0.01
    assert experiment.run("uncontrolled")[1]["final_headway_spread"] > 1e4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"trains": 0}, "between 1 and 77"),
        ({"trains": 78}, "between 1 and 77"),
        ({"trains": 9, "delta": 1.2}, r"delta must lie in \[0, 1\]"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(rm.InputError, match=message):
        LINE.headway(**arguments)
