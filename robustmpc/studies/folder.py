"""A study's folder. Runs are appended to a journal as they end, so that an interrupted study can resume."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from lmi.errors import InputError
from robustmpc.files import output
from robustmpc.studies.monte_carlo import Outcome, Study, Summary, Task, shown

FORMAT = 1
JOURNAL, SUMMARY = "runs.jsonl", "summary.json"


class StudyFolder:
    """Opens a folder for a study: empty, or holding an unfinished journal of the same study, or with `overwrite`."""

    def __init__(self, folder: Path, digest: str, overwrite: bool) -> None:
        self.folder, self._journal = folder, folder / JOURNAL
        self._header = json.dumps({"format": FORMAT, "study": digest})
        self.finished: dict[Task, Outcome] = {}
        self._lines: list[str] | None = [self._header]
        if overwrite or not self._journal.is_file():
            taken = [path for pattern in ("*.csv", "*.png", "summary.tex") for path in folder.glob(pattern)]
            output.require_free([folder / SUMMARY, self._journal, *taken], overwrite)
            return
        output.require_free([folder / SUMMARY], False)
        header, *lines = self._journal.read_text("utf-8", errors="replace").split("\n")
        if header != self._header:
            raise InputError(
                f"{folder} holds an unfinished study with other settings; choose another folder, or use --force"
            )
        for line in lines:
            try:
                task, metrics, guarantees, seconds = json.loads(line)
                self.finished[Task(*task)] = Outcome(Task(*task), metrics, guarantees, seconds)
                self._lines.append(line)
            except (ValueError, TypeError):  # the line that was being written at the interruption
                continue

    def record(self, outcome: Outcome) -> None:
        """Append a run. The folder is first touched here, so that a study that cannot start changes nothing."""
        if self._lines is not None:
            output.write(self._journal, "".join(f"{line}\n" for line in self._lines), overwrite=True)
            (self.folder / SUMMARY).unlink(missing_ok=True)
            self._lines = None
        with open(self._journal, "a", encoding="utf-8") as stream:
            stream.write(json.dumps(outcome[:4]) + "\n")
            stream.flush()
            os.fsync(stream.fileno())

    def complete(
        self, study: Study, outcomes: Mapping[Task, Outcome], summaries: Sequence[Summary], report: Any
    ) -> None:
        """Write the tables and plots, and last of all the summary, which marks the study as finished."""
        swept, metrics, experiment = list(study.points[0][0]), list(summaries[0].metrics), study.points[0][1]

        def values(parameters: dict[str, Any]) -> list[Any]:
            return [json.dumps(value) if isinstance(value, list) else value for value in parameters.values()]

        def figures_of(summary: Summary) -> list[str]:
            return [shown(summary.metrics[name], summary.confidence_intervals[name]) for name in metrics]

        runs = [
            [*values(study.points[t.point][0]), t.controller, t.run, *outcomes[t].metrics.values()]
            for t in sorted(outcomes)
        ]
        means = [
            [
                *values(s.parameters),
                s.controller,
                name,
                s.metrics[name],
                *(s.confidence_intervals[name] or (None, None)),
            ]
            for s in summaries
            for name in metrics
        ]
        files: dict[str, str | bytes] = {
            "runs.csv": output.csv_text([*swept, "controller", "run", *metrics], runs),
            "summary.csv": output.csv_text([*swept, "controller", "metric", "mean", "low", "high"], means),
            "summary.tex": output.latex_text(
                [*swept, "controller", *(name.replace("_", " ") for name in metrics)],
                [[*map(str, values(s.parameters)), s.controller, *figures_of(s)] for s in summaries],
            ),
        }
        first = {name: run for name in study.controllers if (run := outcomes[Task(0, name, 0)].trajectory) is not None}
        files |= {f"{name}.csv": table for name, table in experiment.tables(first).items()}
        figures = experiment.figures(first, study.seed)
        if study.runs > 1 or swept:
            figures["study"] = study.figure(summaries)
        files |= {f"{name}.png": output.png(figure) for name, figure in figures.items()}
        for name, content in (files | {SUMMARY: output.json_text(report)}).items():
            output.write(self.folder / name, content, overwrite=True)
