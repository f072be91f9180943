import numpy as np
import pytest

import robustmpc as rm
from papers import jin2022_big_m
from robustmpc.metro import Direction, TwoWayLine


def random_line(rng, stations):
    def way():
        run = rng.uniform(85, 125, stations)
        return Direction(run, run - 12, 45, 30, rng.uniform(18, 28, stations), rng.uniform(0, 15))

    return TwoWayLine(way(), way())


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("strategy", "stations", "horizon"), [("TR-OT", 3, 2), ("TR-OT", 4, 1), ("TR-OQ", 4, 2)])
def test_the_search_equals_the_proved_optimum_of_scip(strategy, stations, horizon, seed):
    rng = np.random.default_rng(seed)
    line, x = random_line(rng, stations), rng.uniform(0, 25, stations)
    expected, proved, _ = jin2022_big_m.solve(line, strategy, x, horizon)
    plan = line.controller(strategy, horizon=horizon).solve(x)
    assert proved and plan.gap == 0
    assert plan.cost == pytest.approx(expected, rel=1e-5)


def test_the_search_equals_scip_on_the_papers_line():
    case, x = rm.load_case("guangzhou", {"horizon": 1}), np.random.default_rng(0).uniform(0, 25, 13)
    assert case.build("TR-OQ").solve(x).cost == pytest.approx(
        jin2022_big_m.solve(case._line, "TR-OQ", x, 1)[0], rel=1e-5
    )


def test_at_the_time_limit_the_best_plan_comes_with_a_gap_that_covers_the_optimum():
    line, x = rm.load_case("guangzhou")._line, np.linspace(0, 20, 13)
    hurried, best = (line.controller("TR-OT", overlap_weight=10, time_limit=t).solve(x) for t in (1e-9, None))
    assert hurried.gap > 0 == best.gap
    assert hurried.cost * (1 - hurried.gap) <= best.cost <= hurried.cost


@pytest.mark.parametrize(
    "options", [{"strategy": "TR-OT", "overlap_weight": 0}, {"strategy": "TR-OQ", "count_weight": 0}]
)
def test_without_a_penalty_the_search_is_the_plain_qp(options):
    line, rng = rm.load_case("guangzhou")._line, np.random.default_rng(0)
    x, w = rng.uniform(0, 30, 13), rng.uniform(0, 9, (2, 25))
    np.testing.assert_allclose(
        line.controller(**options).solve(x, disturbances=w).u, line.controller().solve(x, disturbances=w).u, atol=1e-3
    )


def test_conflicting_limits_are_named():
    with pytest.raises(rm.InfeasibleError, match="interval at 5"):
        rm.load_case("guangzhou").build("TR-OT").solve(200 * np.eye(13)[4])
