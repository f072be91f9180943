"""The simulator in clock time, and `operate`."""

import csv
from pathlib import Path

import numpy as np
import pytest

import robustmpc as rm
from robustmpc.studies.clock import policies, simulator
from robustmpc.studies.clock.simulator import Command
from robustmpc.systems.service import Late

pytestmark = pytest.mark.filterwarnings("ignore:.*does not use")

#: Six stations, 120 s apart. Each second of headway adds a tenth of a second of dwell.
STEADY = {"stations": 6, "trains": 4, "headway": 180, "min_headway": 60, "arrival_rate": [0.5, 0.5]}
CALM = STEADY | {"disturbance": [0, 0]}
VARIED = STEADY | {"arrival_rate": [0.2, 0.5], "gamma": "none", "u_bounds": [-20, 120]}


def delays(changes, policy, late=()):
    """Return the delay of each (trip, station) on a calm day, and the day."""
    service = rm.load_case("loop-18x14", CALM | changes).service()
    weather = simulator.drawn(service, np.random.default_rng(0), 1500, late)
    day = simulator.run(service, weather, policy)
    found = {(weather.trips[row], at): (day.actual - day.timetabled)[row, at] for row, at in np.argwhere(weather.runs)}
    return found, day


def ordering(seconds, departure):
    return lambda _, trip, station: Command(seconds if (trip, station) == departure else 0)


def metrics(study):
    return {summary.controller: summary.metrics for summary in study.summaries}


def test_an_undisturbed_line_keeps_time_and_passengers_wait_half_a_headway():
    found, day = delays({}, policies.no_control)
    assert max(map(abs, found.values())) < 1e-9
    expected = {"mean_wait": 90, "headway_spread": 0, "least_headway": 180, "punctuality": 1, "mean_hold": 0}
    assert day.metrics() == pytest.approx(expected, abs=1e-9)


def test_a_delay_grows_as_newell_and_potts_found():
    """With a delay rate k, the late train's delay grows by 1/(1 - k) a station, and the next one runs early."""
    found, _ = delays({}, policies.no_control, (Late(2, 0, 9),))
    assert [found[2, station] for station in range(4)] == pytest.approx(9 / 0.9 ** np.arange(4))
    assert found[3, 0] == pytest.approx(-9 * 0.1 / 0.9)


def test_a_signal_keeps_the_least_headway():
    found, day = delays({}, policies.no_control, (Late(2, 0, 170),))
    assert (found[3, 0], np.nanmin(day.gaps)) == pytest.approx((50, 60))


@pytest.mark.parametrize(("order", "carried_out"), [(9, 9), (-9, -9), (900, 25), (-900, -20)])
def test_an_order_is_carried_out_within_its_limits(order, carried_out):
    found, day = delays({}, ordering(order, (2, 1)))
    assert found[2, 1] == pytest.approx(carried_out / 0.9)
    assert np.nansum(day.holds) == pytest.approx(max(carried_out, 0))


@pytest.mark.parametrize(("delay", "left"), [(27, 0), (49, 10)])
def test_a_late_train_skips_its_layover_and_does_not_leave_early(delay, left):
    found, _ = delays({"layover": {"2": 40}}, policies.no_control, (Late(2, 0, delay),))
    assert found[2, 1] == pytest.approx(left, abs=1e-9)


def test_a_controller_sees_only_what_has_happened():
    """Two days differ in one loss. Up to the time at which that train was due, all sightings are the same."""
    service = rm.load_case("loop-18x14", VARIED).service()
    weather, sightings = simulator.drawn(service, np.random.default_rng(1), 2000), [[], []]
    row, station = np.argwhere(weather.runs)[30]
    days = []
    for seen in sightings:
        days.append(
            simulator.run(service, weather, policies.UsersRule("", lambda own, seen=seen: seen.append(own) or 0))
        )
        weather.losses[row, station] += 100
    before = [[own for own in seen if own.time < days[0].timetabled[row, station]] for seen in sightings]
    assert len(before[0]) > 10 and before[0] == before[1] and sightings[0] != sightings[1]
    assert [own.time for own in sightings[1]] == sorted(own.time for own in sightings[1])


def test_every_controller_beats_none_and_a_function_can_be_the_timetable_rule():
    everyone = {name: name for name in ("timetable", "headway", "robust", "tube", "kothare")}
    everyone["mine"] = lambda seen: -seen.delay - 4.5
    found = metrics(rm.operate("loop-18x14", VARIED | {"steps": 20}, runs=2, controllers=everyone, workers=1))
    assert found["mine"]["mean_wait"] == found["timetable"]["mean_wait"]
    for name in ("timetable", "robust", "tube", "kothare"):
        assert (found[name]["punctuality"], found[name]["headway_spread"] < 4) == (1, True)
    assert found["none"]["punctuality"] < 0.9
    assert found["headway"]["headway_spread"] < found["none"]["headway_spread"]


def test_a_loss_beyond_the_bound_is_counted_and_the_run_goes_on():
    study = rm.operate("loop-18x14", VARIED, controllers=["tube"], delays={2: 900})
    labels = study.summaries[0].guarantees
    assert labels["loss beyond the bound"] == 1 and labels["no plan"] > 0 and "certified" not in labels
    assert sum(labels.values()) == len(study.trajectories["none"].guarantees)


def test_an_open_line_runs_under_its_qp():
    found = metrics(rm.operate("beijing-line9-1", {"steps": 8}, controllers=["qp", "revised"], delays={"Keyilu": 30}))
    assert max(found[name]["headway_spread"] for name in ("qp", "revised")) < found["none"]["headway_spread"]


def test_the_command_writes_its_table_and_resumes_with_other_workers(cli):
    line = "operate loop-18x14 --set stations=6 --set trains=4 --set headway=180 --runs 4 --json --out"
    first = cli(line, "one", "--workers", 1).json
    Path("two").mkdir()
    Path("two/runs.jsonl").write_text("".join(Path("one/runs.jsonl").read_text().splitlines(True)[:4]))
    second = cli(line, "two", "--workers", 2).json
    for own, other in zip(first["results"], second["results"], strict=True):
        assert own["metrics"]["mean_wait"] == other["metrics"]["mean_wait"]
        assert own["confidence_intervals"]["mean_wait"] == other["confidence_intervals"]["mean_wait"]
    assert {"departures-none.csv", "time-distance.png", "summary.tex"} <= {path.name for path in Path("two").iterdir()}
    assert cli(line, "one", "--seed", 5).code == 2


def test_a_replayed_day_without_control_is_the_recorded_one(cli):
    changes = STEADY | {"steps": 15}
    rm.operate("loop-18x14", changes, controllers=["none"]).trajectories["none"].save("day.csv")
    with pytest.warns(UserWarning, match="dispatchers"):
        rm.operate("loop-18x14", changes, replay="day.csv").trajectories["none"].save("again.csv")

    def seconds(path):
        with Path(path).open() as stream:
            return [np.array(row["actual"].split(":"), float) @ [3600, 60, 1] for row in csv.DictReader(stream)]

    assert seconds("again.csv") == pytest.approx(seconds("day.csv"), abs=0.5)
    assert "has 1" in cli("operate loop-18x14 --set stations=6 --set trains=4 --replay day.csv --runs 2").err


def test_a_file_of_disturbances_is_replayed(cli):
    Path("w.csv").write_text("0,0,0,9\n" + "0,0,0,0\n" * 11)
    options = "loop-18x14 --set stations=6 --set trains=4 --set arrival_rate=[0.5,0.5] --set disturbance=w.csv"
    assert cli(f"simulate {options} --controller lqr --steps 12").code == 0
    day = rm.operate("loop-18x14", STEADY | {"disturbance": "w.csv"}, controllers=["none"]).trajectories["none"]
    day.save("day.csv")
    first_late = next(
        row for row in csv.DictReader(Path("day.csv").read_text().splitlines()) if row["actual"] != row["scheduled"]
    )
    assert (first_late["train"], first_late["scheduled"], first_late["actual"]) == ("1", "06:00:00.0", "06:00:10.0")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"controllers": ["qp"]}, "'qp'"),
        ({"controllers": ["revised"]}, "'revised'"),
        ({"controllers": {"mine": 3}}, "must be a name, a function or a controller"),
        ({"controllers": {"mine": lambda _: np.nan}}, "what the controller 'mine' returns"),
        ({"controllers": {"mine": lambda seen: seen.speed}}, "test_clock.py"),
        ({"controllers": {"mine": rm.RobustMPC(rm.LinearSystem(0.5, 1), 1, 1)}}, "6 states and 4 inputs"),
        ({"controllers": ["revised"], "delays": {2: 900}}, "has no plan"),
        ({"delays": {2: 9}, "replay": "day.csv"}, "not both"),
        ({"runs": 0}, "runs"),
    ],
)
def test_a_wrong_request_names_its_cause(options, cause):
    with pytest.raises(rm.Error, match=cause):
        rm.operate("loop-18x14", STEADY, **options)
