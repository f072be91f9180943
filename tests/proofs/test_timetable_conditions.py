"""Each rule of a revised timetable, at its edge. The figures are worked out by hand, on lines of four stations."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import edited_files

import robustmpc as rm
from robustmpc.proofs.timetables.certificate import Revision, TimetableCertificate, shows_that_none_exists
from robustmpc.proofs.timetables.forms import floats
from robustmpc.proofs.timetables.rules import Departures, Rules
from robustmpc.studies.clock import policies, simulator
from robustmpc.studies.incidents.dispatch import orders_of
from robustmpc.studies.incidents.planner import Planner
from robustmpc.systems.service import Late, Loads, Service

HURRY, HOLD = "the limit on hurrying", "the limit on holding"
#: Train 2 leaves station A at 430 s, and is due to leave B at 500 s.
LATE = (Late(2, 0, 30),)


def line(rates=(0, 0), hurry=20, hold=50, loss=(0, 0), change=None, **changes):
    """Two trains, 200 s apart, take 100 s from one departure to the next."""
    service = Service(
        names=tuple("ABCD"),
        trains=2,
        is_loop=True,
        headway=200.0,
        min_headway=90.0,
        offsets=100.0 * np.arange(4),
        rates=np.tile(rates, (4, 1)),
        boarding_time=0.2,
        layover=np.zeros(4),
        hurry=np.zeros((2, 4)) + hurry,
        hold=np.zeros((2, 4)) + hold,
        loss=np.zeros((2, 2)) + loss,
        change=None if change is None else np.tile(change, (2, 1)),
    )
    return replace(service, **changes)


def open_line(margin=50, most_kept=30, **changes):
    loads = Loads(np.full(4, 0.5), margin, np.full(4, most_kept))
    return line(**{"rates": (0.5, 0.5), "is_loop": False, "loads": loads, "hurry": 40} | changes)


def next_delays(*delays):
    """Return the revisions of the late train's next departures, of which the fourth is in its next lap."""
    return [(2 + 2 * (k // 4), k % 4, delay, 0) for k, delay in enumerate(delays, 1)]


def failing(service, revisions, late=LATE, horizon=10):
    report = TimetableCertificate(service, late, horizon, tuple(Revision(*own) for own in revisions)).check()
    names = [condition.name for condition in report.conditions if not condition.holds]
    assert report.verdict == ("violated" if names else "proved")
    return names


def test_the_facts_of_a_timetable():
    facts = TimetableCertificate(line(), LATE, 10, (Revision(2, 1, 10, 0),)).check().facts
    assert facts == {"recovery_seconds": 80, "least_headway": 170}


@pytest.mark.parametrize(
    ("service", "least"),
    [
        (line(), 10),
        (line(loss=(-3, 5)), 15),
        (line(loss=[(0, 9), (0, 2)]), 12),
        (line(hurry=[[1], [25]]), 5),
        (line(hurry=[20, 22, 20, 20]), 8),
        (line(layover=np.array([0, 7, 0, 0])), 3),
        (line(rates=(0.1, 1)), 12.5),  # 30 - d + 0.2·d = 20
        (line(hurry=29.9), 0.1),  # in floats, 30 - 0.1 - 29.9 is not 0
    ],
)
def test_a_train_gains_no_more_than_its_limit(service, least):
    assert failing(service, next_delays(least)) == []
    assert failing(service, next_delays(least - 1e-9)) == [HURRY]


@pytest.mark.parametrize(
    ("service", "most"),
    [
        (line(hurry=99), 80),
        (line(hurry=99, loss=(-4, 3)), 76),
        (line(hurry=99, hold=[[9], [40]]), 70),
        (line(hurry=99, rates=(0.1, 1), hold=48.4), 80),  # d - 30 - 0.02·d = 48.4
    ],
)
def test_a_train_is_held_no_longer_than_its_limit(service, most):
    assert failing(service, next_delays(most)) == []
    assert failing(service, next_delays(most + 1e-9)) == [HOLD]


def test_the_train_behind_finds_fewer_passengers_and_must_be_held_for_their_time():
    assert failing(line(hurry=99, rates=(0.1, 1), hold=6), []) == []
    assert failing(line(hurry=99, rates=(0.1, 1), hold=5.99), []) == [HOLD]


def test_the_train_behind_keeps_the_least_headway():
    assert failing(line(min_headway=170), next_delays(10)) == []
    assert failing(line(min_headway=171), next_delays(10)) == ["the least headway"]
    assert failing(line(min_headway=171), [*next_delays(10), (3, 0, 1, 0)]) == []


def test_a_delay_goes_on_into_the_next_lap():
    late = (Late(2, 0, 90),)
    assert failing(line(), next_delays(70, 50, 30, 10), late) == []
    assert failing(line(), next_delays(70, 50, 30), late) == [HURRY]


def test_an_overdue_train_gets_a_second_of_notice():
    late = (Late(2, 0, 100),)
    assert failing(line(hurry=200), next_delays(1), late) == []
    assert failing(line(hurry=200), next_delays(0.5), late) == ["every departure is after now"]


def test_a_train_leaves_its_stations_in_order():
    service = line(hurry=200, hold=200)
    assert failing(service, next_delays(100)) == []
    assert failing(service, next_delays(101)) == ["a train's departures are in order"]


@pytest.mark.parametrize(("loss", "least"), [((0, 0), 2), ((0, 10), 11)])
def test_a_train_that_is_under_way_gains_only_on_the_rest_of_its_run(loss, least):
    """Train 1 left C ten seconds ago, so nine tenths of its run are left. It has been making up its everyday loss."""
    late, first = (*LATE, Late(1, 2, 20)), next_delays(20, 10)
    assert failing(line(loss=loss), [*first, (1, 3, least, 0), (3, 0, 1, 0)], late) == []
    assert failing(line(loss=loss), [*first, (1, 3, least - 0.01, 0), (3, 0, 1, 0)], late) == [HURRY]


@pytest.mark.parametrize(
    ("change", "loss", "holds"),
    [
        ((-20, 10), (0, 0), True),
        ((-19, 10), (0, 0), False),
        ((-20, 9), (0, 0), False),
        ((-22, 12), (-2, 0), True),
        ((-21, 12), (-2, 0), False),
        ((-22, 11), (-2, 0), False),
    ],
)
def test_orders_change_within_their_rate_bounds(change, loss, holds):
    """The late train's orders are 0 before now, and then -20, -10 and 0."""
    assert failing(line(change=change, loss=loss), next_delays(10)) == ([] if holds else ["rate_bounds"])


def test_a_late_train_gathers_a_load_unless_it_keeps_passengers_back():
    """Its delays bring 15 more passengers at A, 10 at B and 10 at C. At each station, half of the load alights."""
    assert failing(open_line(margin=18.75), next_delays(20, 20)) == []
    assert failing(open_line(margin=18.7), next_delays(20, 20)) == ["the load margin"]
    assert failing(open_line(margin=18.7), [(2, 1, 20, 0), (2, 2, 20, 1)]) == []


def test_those_who_are_kept_back_load_the_next_train():
    """That train found 15 fewer at A, and an eighth of this is left at D."""
    assert failing(open_line(margin=18.125), [(2, 3, 0, 20)]) == []
    assert failing(open_line(margin=18.1), [(2, 3, 0, 20)]) == ["the load margin"]


def test_those_who_alight_take_time_too():
    """At C the train must gain its 40 s, and 0.2 s for each of the 13.75 more passengers who alight."""
    assert failing(open_line(hurry=42.75), next_delays(40)) == []
    assert failing(open_line(hurry=42.7), next_delays(40)) == [HURRY]


@pytest.mark.parametrize(
    ("service", "revision", "late", "premise"),
    [
        (line(rates=(0, 5)), (2, 2, 0, 0), LATE, "passengers board faster than they arrive"),
        (line(), (2, 3, 0, 0), (*LATE, Late(3, 0, 1)), "no late train has passed another"),
        (line(), (1, 2, 5, 0), LATE, "only future departures are revised"),
        (line(), (2, 0, 0, 0), LATE, "only future departures are revised"),
        (line(), (2, 1, 10, 0), LATE, "only future departures are revised"),
        (line(), (8, 0, 1, 0), LATE, "only future departures are revised"),
        (line(), (900, 0, 1, 0), LATE, "only future departures are revised"),
        (line(), (3, 0, -1, 0), LATE, "no train leaves early, or keeps too many back"),
        (line(), (3, 0, 1e5, 0), LATE, "no train leaves early, or keeps too many back"),
        (line(), (3, 0, 0, 1), LATE, "no train leaves early, or keeps too many back"),
        (open_line(), (3, 0, 0, 31), LATE, "no train leaves early, or keeps too many back"),
        (open_line(), (3, 0, 0, -1), LATE, "no train leaves early, or keeps too many back"),
    ],
)
def test_each_premise(service, revision, late, premise):
    assert premise in failing(service, [*next_delays(10), revision], late)


def test_a_line_that_cannot_keep_time_on_an_ordinary_day_has_no_timetable():
    """The first train cannot make up its loss at C, though the incident never touches it."""
    hurry = np.array([[20, 20, 4, 20], [20] * 4])
    assert failing(line(hurry=hurry, loss=(0, 5)), next_delays(15), horizon=1) == [HURRY]


def refutes(service, weights):
    """`weights` has the multiplier of some (rule, trip, station). All others are 0."""
    departures, multipliers = Departures(service, LATE, 10), []
    for name, _ in Rules(departures, service, floats):
        places = zip(departures.trip[departures.future], departures.station[departures.future], strict=True)
        multipliers.append(np.array([weights.get((name, *place), 0.0) for place in places]))
    return shows_that_none_exists(departures, multipliers)


def test_no_plan_is_shown_only_by_a_true_contradiction():
    """For a headway of 195 s, the train behind must be 25 s late at A. It can be held there, and at D before."""
    weights = {("the least headway", 3, 0): 1, (HOLD, 3, 0): 1, (HOLD, 1, 3): 1}
    assert refutes(line(min_headway=195, hold=12.4), weights)
    assert not refutes(line(min_headway=195, hold=12.5), weights)
    assert not refutes(line(min_headway=195, hold=13), weights | {(HOLD, 1, 3): 0.9})
    assert not refutes(line(), dict.fromkeys(weights, -1))
    assert Planner(line(min_headway=195, hold=12), LATE).is_refuted()
    assert Planner(line(min_headway=195, hold=13), LATE).proved() is not None


def test_passengers_who_could_be_kept_back_count_against_a_refutation():
    """The late train has more than 10 passengers too many at B, unless it keeps some back."""
    weights = {(HURRY, 2, 1): 1, ("the load margin", 2, 1): 1.8}
    assert refutes(open_line(margin=10, most_kept=0, hurry=20), weights)
    assert not refutes(open_line(margin=10, most_kept=30, hurry=20), weights)


@pytest.mark.parametrize("service", [line(rates=(0.1, 0.5), loss=(1, 4), change=(-40, 40)), open_line(hurry=20)])
def test_an_edited_file_that_still_verifies_can_be_carried_out(cli, service):
    rm.save(replace(Planner(service, LATE).proved(), horizon=6), "plan.json")
    verdicts = []
    for change, edited in edited_files(json.loads(Path("plan.json").read_text())):
        Path("edited.json").write_text(json.dumps(edited))
        try:
            proof = rm.load_certificate("edited.json")
            verdicts.append(proof.check().verdict)
        except rm.InputError:
            continue
        if verdicts[-1] == "proved":
            assert_it_is_kept(proof, change)
    assert {"proved", "violated"} == set(verdicts)


def assert_it_is_kept(proof, change):
    service, late = proof.service, proof.late
    revised = {own[:2]: own.delay for own in (*late, *proof.revisions)}
    weather = simulator.drawn(service, np.random.default_rng(0), 12 * service.usual_travel, late)
    day = simulator.run(service, weather, policies.Revised(service, orders_of(proof)[1], late))
    for row, station in np.argwhere(weather.runs):
        delay = revised.get((weather.trips[row], station), 0)
        assert day.actual[row, station] == pytest.approx(day.timetabled[row, station] + delay, abs=1e-6), change
