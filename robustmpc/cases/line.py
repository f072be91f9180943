"""What the cases that can take a station table share."""

from functools import cached_property
from typing import Any

import numpy as np
from pydantic import Field

from lmi.arrays import Array
from lmi.errors import InputError
from robustmpc.cases.base import Case, Section, Value
from robustmpc.cases.fingerprint import settings
from robustmpc.files.stations import StationTable, read_station_table
from robustmpc.studies.plots import DEFAULT_TRAVEL
from robustmpc.systems import arguments


class StationKeys(Section):
    table: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    names: list[str] | None = None
    arrival_rate: Value = None
    demand_scale: float = Field(default=1.0, ge=0)


class LineCase(Case):
    line: StationKeys

    @cached_property
    def _table(self) -> StationTable | None:
        keys = self.line
        return None if keys.table is None else read_station_table(self._folder / keys.table, keys.encoding, keys.sheet)

    def contents(self) -> dict[str, Any]:
        return super().contents() | {"table": settings(self._table)}

    def column(self, name: str, *, required: bool = True) -> Any:
        """Return a value from the case or from the table. Having it in both would leave one of them silently unused."""
        own, tabled = getattr(self.line, name, None), getattr(self._table, name, None)
        replaced = "table" in self._changed and name not in self._changed  # by a table that was given later
        if own is not None and tabled is not None and not replaced:
            advice = "; demand_scale scales the table's rates" if name == "arrival_rate" else ""
            raise InputError(f"line.{name} is given in both the case and {self.line.table}; keep one{advice}")
        if own is None and tabled is None and required:
            raise InputError(f"line.{name} is missing: give it in the case or as a column of a station table")
        return own if tabled is None else tabled

    def travel(self, stations: int) -> Array | None:
        """Return the seconds from the departure before to that from each station, if the case has run times."""
        run, dwell = (self.column(name, required=False) for name in ("run_time", "dwell"))
        if run is None and dwell is None:
            return None
        run = arguments.vector("run_time", DEFAULT_TRAVEL if run is None else run, stations, broadcast=True)
        return run + arguments.vector("dwell", 0.0 if dwell is None else dwell, stations, broadcast=True)

    def offsets(self, stations: int, lap: float | None = None) -> Array:
        """Return the whole seconds from the first station to each. A loop's run times only share out its `lap`."""
        travel = self.travel(stations)
        travel = np.full(stations, DEFAULT_TRAVEL) if travel is None else np.maximum(travel, 1)
        offsets = np.round((np.cumsum(travel) - travel[0]) * (1 if lap is None else lap / travel.sum()))
        if (np.diff(np.append(offsets, lap or np.inf)) <= 0).any():
            raise InputError("line.headway is too short: trains would take less than a second from station to station")
        return offsets

    def rates(self) -> Array:
        return self.line.demand_scale * arguments.array("arrival_rate", self.column("arrival_rate"))
