"""Lines in clock time: incidents carried out as printed, the time of an answer, and planted delay rates."""

import contextlib
import csv
import io
import re
import warnings
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

import numpy as np

import robustmpc as rm
from robustmpc.cases.incident import line_of
from robustmpc.cli import main
from robustmpc.files.output import markdown_text
from robustmpc.studies.clock import policies, simulator
from robustmpc.studies.incidents.dispatch import answer
from robustmpc.studies.incidents.placing import placed
from robustmpc.studies.incidents.report import Order
from robustmpc.systems.service import Service

KINDS = ("loop", "round trip", "loop", "round trip", "open line")
_LINE_6 = {"u_bounds": [-20, 180], "gamma": "auto", "steps": 56}


def drawn_line(rng: np.random.Generator, kind: str, folder: Path) -> Path:
    """Write a case with uneven runs and demands. Its losses, and sometimes its limits, differ from train to train."""
    stations, headway = int(rng.integers(6, 31)), float(rng.choice([150, 180, 210, 247.5, 300]))
    runs, low = rng.integers(60, 170, stations), rng.uniform(0.05, 0.3, stations).round(2)
    ends = (0, stations // 2) if kind == "round trip" else ()
    layover = {f"S{k}": int(rng.integers(20, 200)) for k in ends}
    runs[list(ends)] += np.array(list(layover.values()), int)
    rows = [f"S{k},{runs[k]},{low[k]},{low[k] + rng.uniform(0, 0.3):.2f},0.1" for k in range(stations)]
    (folder / "line.csv").write_text("\n".join(["name,run_time,rate_min,rate_max,alighting_share", *rows]))
    line = f'table = "line.csv"\nheadway = {headway}\nmin_headway = {rng.choice([60, 90, 100.5])}\n'
    limits: Any = [-float(rng.choice([15, 20, 30.5])), int(rng.choice([60, 180, 300]))]
    if kind == "open line":
        body = f"{line}u_bounds = {limits}\nload_margin = {rng.choice([60, 200])}\n[simulation]\nnoise = [-1, 4]"
    else:
        trains = int(np.clip(round(runs.sum() / headway), 2, stations - 1))
        body = f"{line}trains = {trains}\n"
        body += "layover = {" + ", ".join(f"{name} = {seconds}" for name, seconds in layover.items()) + "}\n"
        losses = [rng.uniform(-3, 3, trains).round(1).tolist(), rng.uniform(4, 8, trains).round(1).tolist()]
        if rng.random() < 0.3:
            limits = [rng.integers(-30, -15, trains).tolist(), rng.integers(100, 300, trains).tolist()]
        body += f"[controller]\nu_bounds = {limits}\nw_bounds = {losses if rng.random() < 0.4 else [2, 7]}"
    model = "open-line" if kind == "open line" else "loop"
    (folder / "line.toml").write_text(f'format = 1\nmodel = "{model}"\n[line]\n{body}\n')
    return folder / "line.toml"


def _command(*words: Any) -> tuple[int, str]:
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.redirect_stderr(io.StringIO()):
        return main([str(word) for word in words]), printed.getvalue()


def read_timetable(path: Path) -> list[Order]:
    with path.open(encoding="utf-8") as stream:
        rows = list(csv.DictReader(stream))
    numbers = ("seconds", "passengers", "time", "delay")
    return [
        Order(int(row["train"]), row["station"], row["action"], *(float(row[key]) for key in numbers)) for row in rows
    ]


def carry_out(service: Service, delays: Any, orders: list[Order], text: str, rng: np.random.Generator) -> None:
    """Run the printed orders under each corner of demand and loss, and under corners that change at random."""
    late = placed(service, delays)
    now = max(service.timetabled(own.trip, own.station) + own.delay for own in late)
    minutes = float(re.findall(r"back on time after (\S+) minutes", text)[0])
    seconds = now - min(service.timetabled(*own[:2]) for own in late) + 60 * minutes + 40 * service.usual_travel
    ordinary = simulator.drawn(service, rng, seconds, late)
    losses, shape = service.loss[service.train(ordinary.trips) - 1], ordinary.runs.shape
    corners: list[Any] = [(0, 0), (0, 1), (1, 0), (1, 1), rng.integers(2, size=(2, *shape))]
    for is_slow, is_busy in corners:
        weather = ordinary._replace(
            losses=np.where(is_slow, losses[:, 1:], losses[:, :1]) + np.zeros(shape),
            rates=np.where(is_busy, service.rates[:, 1], service.rates[:, 0]) + np.zeros(shape),
        )
        day = simulator.run(service, weather, policies.Revised(service, orders, late))
        left, delay = day.actual - now, day.actual - day.timetabled
        assert np.nanmin(day.gaps) >= float(re.findall(r"least headway is (\S+) s", text)[0]) - 1e-6, "the headway"
        assert np.nanmin(day.gaps) >= service.min_headway - 1e-6, "the headway"
        assert np.nanmax(np.abs(delay[left > 60 * minutes + 1e-6])) < 1e-6, "the recovery time"
        assert ((delay > 1e-6) & (left > 0)).sum() == sum(o.delay > 0 and not o.passengers for o in orders), "a delay"
        for order in orders:
            station = service.names.index(order.station)
            trip = int(np.nanargmin(np.abs(left[:, station] - order.time)))
            assert order.time > 0 and abs(left[trip, station] - order.time) < 1e-6, f"{order} is not kept"
            assert service.train(weather.trips[trip]) == order.train, f"{order} is for another train"
            if order.action == "hold" and not service.layover[station]:
                gained = max(service.loss[order.train - 1, 1], 0)
                assert day.holds[trip, station] - gained <= order.seconds + 1e-6, f"{order} takes longer"


def run_incident(seed: int) -> str:
    """Return "carried out", "no plan" or "undecided". A broken promise raises an AssertionError."""
    rng = np.random.default_rng([seed, 4])
    with TemporaryDirectory() as name, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        case = drawn_line(rng, KINDS[seed % len(KINDS)], Path(name))
        service = line_of(case, "").service()
        trains = 1 + rng.choice(min(service.trains, service.stations), rng.choice([1, 1, 2]), replace=False)
        delays = {int(train): round(rng.uniform(20, 260), rng.choice([0, 1])) for train in trains}
        words = [word for train, delay in delays.items() for word in ("--train", train, "--delay", delay)]
        code, text = _command("incident", case, *words, "--out", Path(name, "out"))
        if code:
            return {1: "no plan", 3: "undecided"}[code]
        assert _command("verify", Path(name, "out", "certificate.json"))[0] == 0, "the saved proof"
        orders = read_timetable(Path(name, "out", "timetable.csv"))
        assert set(re.findall(r"^  (h.*|k.*)", text, re.MULTILINE)) <= set(map(str, orders)), "the printed orders"
        carry_out(service, delays, orders, text, rng)
    return "carried out"


def recorded(case: Path, path: Path, days: int, rng: np.random.Generator, steps: int = 40) -> None:
    """Write the departures of some days with no control, on which one departure in 200 meets an incident."""
    service, lines = line_of(case, "").service(), []
    for day in range(days):
        weather = simulator.drawn(service, rng, steps * service.usual_travel)
        weather.losses[:] += (rng.random(weather.runs.shape) < 0.005) * rng.uniform(20, 300, weather.runs.shape)
        header, *rows = simulator.run(service, weather, policies.no_control).csv_text().splitlines()
        lines += [f"{np.datetime64('2026-01-05') + day}{row[10:]}" for row in rows]
    path.write_text("\n".join([header, *lines]) + "\n")


def planted(seed: int) -> tuple[float, bool]:
    """Return the fit's relative error, and whether its interval holds the true rate."""
    rng = np.random.default_rng([seed, 5])
    rate, stations = rng.uniform(0.02, 0.12), int(rng.integers(10, 30))
    with TemporaryDirectory() as name, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        case = Path(name, "line.toml")
        keys = f"stations = {stations}\ntrains = {stations // 2}\nheadway = 240\nmin_headway = 90"
        case.write_text(f'format = 1\nmodel = "loop"\n[line]\n{keys}\narrival_rate = {[4 * rate, 6 * rate]}\n')
        recorded(case, Path(name, "days.csv"), 5, rng)
        found = rm.fit(Path(name, "days.csv"), case)
    return found.delay_rate / rate - 1, found.delay_rate_interval[0] <= rate <= found.delay_rate_interval[1]


def _answer_times(stations: int) -> list[list[str]]:
    rows, line = [], {"stations": stations, "trains": stations * 3 // 5, "headway": 210, "min_headway": 90}
    for hold, hurry, delay in ((180, 20, 240), (25, 20, 240), (600, 9, 300)):
        service = line_of("loop-18x14", "", line | {"u_bounds": [-hurry, hold]}).service()
        start = perf_counter()
        verdict = answer(service, {3: delay}).verdict
        rows.append([f"{delay} s, within [-{hurry}, {hold}]", verdict, f"{perf_counter() - start:.1f}"])
    return rows


def _waits(stations: int, runs: int) -> str:
    """Compare the rules with our controllers, on a loop of the size of Madrid's line 6."""
    line = {"stations": stations, "trains": stations * 4 // 7, "headway": 210, "min_headway": 90}
    names, rows = ["timetable", "headway", "robust", "tube", "revised", "none"], []
    for title, delays in (("An ordinary day", None), ("A train 240 s late", {stations * 2 // 7: 240})):
        wanted = [name for name in names if delays or name != "revised"]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            study = rm.operate("loop-18x14", line | _LINE_6, runs=runs, controllers=wanted, delays=delays, workers=1)
        found = {summary.controller: summary.metrics for summary in study.summaries}
        for key, words, digits in (("mean_wait", "mean wait (s)", ".1f"), ("punctuality", "punctual", ".0%")):
            rows.append([f"{title}: {words}", *(f"{found[n][key]:{digits}}" if n in found else "" for n in names)])
    return markdown_text([f"Means of {runs} runs", *names], rows)


def _fit_time(rows: int) -> str:
    with TemporaryDirectory() as name, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        path = Path(name, "days.csv")
        recorded(
            Path(rm.__file__).parent / "cases/builtin/loop-18x14.toml", path, rows // 560 + 1, np.random.default_rng(0)
        )
        start = perf_counter()
        rm.fit(path, "loop-18x14")
        return f"{perf_counter() - start:.1f}"


def _incidents(count: int) -> str:
    outcomes: dict[str, Counter[str]] = {kind: Counter() for kind in KINDS}
    for seed in range(count):
        try:
            outcome = run_incident(seed)
        except AssertionError:
            outcome = "broken"
        outcomes[KINDS[seed % len(KINDS)]][outcome] += 1
    names = ("carried out", "no plan", "undecided", "broken")
    rows = [[kind, *(str(found[name]) for name in names)] for kind, found in outcomes.items()]
    return markdown_text([f"{count} seeded incidents", *names], rows)


def run(quick: bool = False) -> str:
    tables = [_incidents(1 if quick else 300)]
    stations = 8 if quick else 50
    tables.append(
        markdown_text([f"An incident on {stations} platforms", "verdict", "seconds"], _answer_times(stations))
    )
    tables.append(_waits(7, 1) if quick else _waits(28, 5))
    errors, covered = np.array([planted(seed) for seed in range(1 if quick else 40)]).T
    size = 1000 if quick else 1_000_000
    row = [str(len(errors)), f"{np.abs(errors).max():.1%}", f"{covered.mean():.0%}", _fit_time(size)]
    header = ["Planted delay rates", "largest error", "within the interval", f"seconds for {size:,} rows"]
    return "\n".join([*tables, markdown_text(header, [row])])
