"""The headway model, which has no timetable."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lmi.arrays import Array
from robustmpc.studies import plots
from robustmpc.studies.experiments.chain import ChainExperiment


class HeadwayExperiment(ChainExperiment):
    state_kinds, input_kinds = ("headway error", "load error"), ("input",)

    def _time_metrics(self, times: Array) -> dict[str, Any]:
        return {"total_headway_deviation": np.linalg.norm(times)}

    def _time_figures(self, times: Mapping[str, Array]) -> dict[str, plots.Figure]:
        panels = plots.busiest(times, self.line.names)
        return {"headways": plots.compare("Headway error", times, panels, "seconds", "stage", 1)}
