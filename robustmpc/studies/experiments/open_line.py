"""The open line, which keeps to a timetable."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lmi.arrays import Array
from robustmpc.metro.open_line import OpenLine
from robustmpc.studies import plots
from robustmpc.studies.experiments.chain import ChainExperiment


class OpenLineExperiment(ChainExperiment):
    """`travel` is the time from each departure to the next, which only the timetable plot uses."""

    line: OpenLine
    state_kinds, input_kinds = ("delay", "load error"), ("input", "flow control")

    def __init__(self, line: OpenLine, travel: Array, **run: Any) -> None:
        super().__init__(line, **run)
        self.travel = travel

    def _time_metrics(self, times: Array) -> dict[str, Any]:
        return {
            "total_timetable_deviation": np.linalg.norm(times),
            "max_delay": times.max(),
            "total_headway_deviation": np.linalg.norm(np.diff(times, axis=0)),
        }

    def _time_figures(self, times: Mapping[str, Array]) -> dict[str, plots.Figure]:
        panels = plots.busiest(times, self.line.names)
        headways = {name: np.diff(delays, axis=0) for name, delays in times.items()}
        return {
            "delays": plots.compare("Delay", times, panels, "seconds", "stage", 1),
            "headways": plots.compare("Headway error", headways, panels, "seconds", "stage", 2),
            "timetable": plots.timetable(times, self.travel, self.line.headway, self.line.names),
        }
