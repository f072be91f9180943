"""The segment line behind a phase diagram: a case's own, or one that is assumed from a line's stations."""

from pathlib import Path
from typing import Any

import numpy as np

from lmi.errors import InputError
from robustmpc.cases.catalogue import is_table
from robustmpc.cases.from_table import segments
from robustmpc.cases.line import LineCase
from robustmpc.cases.loading import load_case
from robustmpc.cases.segments import SegmentCase
from robustmpc.files.stations import read_station_table
from robustmpc.metro import SegmentLine
from robustmpc.systems import arguments


def segment_line(source: str, changes: dict[str, Any]) -> tuple[SegmentLine, list[float], list[str]]:
    """Return the line, the demands to draw, and what had to be assumed."""
    if is_table(source):
        if changes:
            raise InputError(f"a table has no keys to set; write a case with: robustmpc init {source} --kind segments")
        table, ring = read_station_table(Path(source)), None
        run_time, dwell, rates = table.run_time, table.dwell, table.arrival_rate
    elif isinstance(case := load_case(source, changes), SegmentCase):
        return case.segment_line(), case.phases.demands, []
    elif isinstance(case, LineCase) and (given := case.column("run_time", required=False)) is not None:
        count, ring, rates = case.n_x if case.model == "loop" else case.n_x // 2, case.model == "loop", case.rates()
        run_time = arguments.vector("run_time", given, count, broadcast=True)
        given = case.column("dwell", required=False)
        dwell = None if given is None else arguments.vector("dwell", given, count, broadcast=True)
    else:
        raise InputError("phases needs a segment line, such as the case line14, or stations with a run_time")
    runs, dwells, separation, assumptions = segments(run_time, dwell, ring)
    line = SegmentLine(runs, dwells, separation)
    assumptions.append(f"a train takes {line.capacity:g} passengers, who board at {line.boarding_rate:g} a second")
    return line, [0.0 if rates is None else round(float(np.mean(rates)), 3)], assumptions
