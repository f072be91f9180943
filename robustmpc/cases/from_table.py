"""A station table as a commented case: a loop, an open line, or a line of segments for the traffic phases."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError
from robustmpc.cases.base import FORMAT, quoted
from robustmpc.files.stations import StationTable
from robustmpc.metro import LoopLine
from robustmpc.systems import arguments

MODELS = ("loop", "open-line", "headway", "segments")
_ASSUMED = "ASSUMPTION: the table has no such data"
#: What a segment line takes where a table is silent, in seconds. A block is the longest run without a signal.
_DWELL, _SEPARATION, _TURN_BACK, _BLOCK = 20.0, 30.0, 60.0, 45.0
_MOST_SEGMENTS = 300


class Segments(NamedTuple):
    """The arguments of a `SegmentLine`, and what they assume."""

    run_time: Array
    min_dwell: Array
    min_separation: float
    assumptions: list[str]


def segments(run_time: Array | None, dwell: Array | None, ring: bool | None) -> Segments:
    """Cut each run into blocks. Unless `ring` says otherwise, a line with a run into its first station is a ring."""
    if run_time is None:
        raise InputError("the traffic phases need each station's run_time")
    assumed, dwell = [], np.zeros(len(run_time)) if dwell is None else dwell
    if ring is None:
        ring = bool(run_time[0])
        assumed += ["the line is a ring, since it has a run into its first station"] * ring
    if not (run_time[1:].all() and (run_time[0] or not ring)):
        raise InputError("the traffic phases need a run_time above 0 into every station")
    if not dwell.all():
        filled = np.where(dwell > 0, dwell, np.minimum(_DWELL, np.where(run_time > 0, run_time / 2, _DWELL)))
        run_time, dwell = np.maximum(run_time - (filled - dwell), 0), filled
        assumed.append(f"where no dwell is given, it is {_DWELL:g} s of the run")
    if not ring:
        run_time = np.concatenate([[_TURN_BACK], run_time[1:], [_TURN_BACK], run_time[:0:-1]])
        dwell = np.append(dwell, dwell[::-1])
        assumed.append(f"trains return by the same stations in the same times, after a turn-back of {_TURN_BACK:g} s")
    block = max(_BLOCK, run_time.sum() / _MOST_SEGMENTS)
    counts = np.ceil(run_time / block).astype(int)
    stops = np.zeros(counts.sum())
    stops[np.cumsum(counts) - 1] = dwell
    assumed.append(f"each run is cut into equal blocks of at most {block:.0f} s, each of which holds one train")
    assumed.append(
        f"a train enters a block {_SEPARATION:g} s after the one ahead has left it, and dwells can be no shorter"
    )
    return Segments(np.repeat(run_time / counts, counts), stops, _SEPARATION, assumed)


def case_text(table: StationTable, source: Path, case: Path, model: str | None, trains: int | None) -> str:
    """Return the case, for the file `case`. A number of trains makes the default model a loop."""
    model = arguments.choice("model", model or ("open-line" if trains is None else "loop"), MODELS)
    head = f'# Times are in seconds.\nformat = {FORMAT}\nmodel = "{model}"\ndescription = {quoted(source.stem)}\n'
    if model == "segments":
        return head + _segment_text(table, trains)
    count = len(table.names)
    line = f"\n[line]\ntable = {quoted(Path(os.path.relpath(source, case.parent)).as_posix())}\n"
    if table.arrival_rate is None:
        line += f"arrival_rate = {'[0.2, 0.5]' if model == 'loop' else [0.35] * count}  # per second; {_ASSUMED}\n"
    if model != "loop":
        if trains is not None:
            raise InputError(f"trains does not apply to the model {model}")
        line += f"alighting_share = 0.05  # {_ASSUMED}\n" * (table.alighting_share is None)
        if model == "open-line":
            line += f"headway = 180  # {_ASSUMED}\nmin_headway = 160  # {_ASSUMED}\n"
        late = [20 if k == 2 * (count // 2) else 0 for k in range(2 * count)]
        return f"""{head}# (time error, load error) at each station: one late train, as an example.
state = {late}
{line}
[controller]
horizon = 5
terminal_set = "origin"

[simulation]
steps = 20
noise = [0, 5]  # added to every run and dwell; {_ASSUMED}
"""
    fleet, source_of = (max(count * 2 // 3, 1), _ASSUMED) if trains is None else (trains, "as given")
    highest = 0.5 if table.arrival_rate is None else float(table.arrival_rate.max())
    boarding = 0.2 if highest <= 2.5 else float(f"{0.5 / highest:.1g}")
    LoopLine(count, fleet, highest, boarding)  # refuses values that the case could not run with
    return f"""{head}{line}trains = {fleet}  # {source_of}
boarding_time = {boarding}  # per passenger; {_ASSUMED}

[controller]
gamma = "auto"  # 10% above the smallest feasible
u_bounds = [-20, 25]  # {_ASSUMED}
# w_bounds = [2, 7]  # would prove the limits under that disturbance

[simulation]
steps = {2 * count}  # two laps
disturbance = [2, 7]  # {_ASSUMED}
"""


def _segment_text(table: StationTable, trains: int | None) -> str:
    found = segments(table.run_time, table.dwell, None)
    notes = "".join(f"# ASSUMPTION: {assumption}\n" for assumption in found.assumptions)
    demand = 0.0 if table.arrival_rate is None else round(float(table.arrival_rate.mean()), 3)
    return f"""
{notes}[line]
run_time = {found.run_time.round(3).tolist()}
min_dwell = {found.min_dwell.tolist()}  # a node with a dwell time is a platform
min_separation = {found.min_separation}
capacity = 500  # passengers per train; {_ASSUMED}
boarding_rate = 30  # passengers per second; {_ASSUMED}

[controller]
trains = {trains or max(len(found.run_time) // 4, 1)}  # {"as given" if trains else _ASSUMED}
demand = {demand}  # passengers per second at each platform

[phases]
demands = [{demand}]
"""
