"""Time and memory of a GTFS import against the size of the feed. Every stop time belongs to the imported route."""

import zipfile
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

from lmi.solvers.isolation import Worker
from robustmpc.files.gtfs.route import read_route
from robustmpc.files.output import markdown_text
from robustmpc.timing.samples import peak_memory

STOPS = 25


def write_feed(path: Path, stop_times: int) -> None:
    def clock(seconds: int) -> str:
        return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"

    trips, stops = range(stop_times // STOPS), range(STOPS)
    times = ((t, s, 18000 + 180 * (t % 400) + 110 * s) for t in trips for s in stops)
    tables = {
        "routes": ["route_id,route_short_name", "r,1"],
        "stops": ["stop_id,stop_name", *(f"s{s},Stop {s}" for s in stops)],
        "trips": ["route_id,service_id,trip_id", *(f"r,day{t // 400},t{t}" for t in trips)],
        "stop_times": [
            "trip_id,stop_id,stop_sequence,arrival_time,departure_time",
            *(f"t{t},s{s},{s},{clock(time)},{clock(time + 20)}" for t, s, time in times),
        ],
    }
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, lines in tables.items():
            archive.writestr(f"{name}.txt", "\n".join(lines))


def timed_import(path: Path) -> tuple[float, float]:
    import gtfs_kit  # noqa: F401  (a fixed cost, kept out of the time)

    start = perf_counter()
    read_route(path, "1")
    return perf_counter() - start, peak_memory()


def run(quick: bool = False) -> str:
    rows = []
    for size in (1000,) if quick else (125_000, 250_000, 500_000, 1_000_000):
        with TemporaryDirectory() as folder, Worker() as worker:
            write_feed(Path(folder) / "feed.zip", size)
            seconds, memory = worker.call(timed_import, Path(folder) / "feed.zip")
        rows.append([f"{size:,}", f"{seconds:.3g}", f"{1e6 * seconds / size:.1f}", f"{memory / 1e6:.0f}"])
    return markdown_text(["Stop times", "seconds", "µs each", "MB"], rows)
