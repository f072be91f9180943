"""A line run in clock time, under rules and controllers, on drawn days or on recorded ones."""

import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lmi.errors import InputError, InputNote
from robustmpc.cases.base import SCHEMES, Case
from robustmpc.cases.fingerprint import fingerprint
from robustmpc.cases.incident import line_of
from robustmpc.cases.study import Means, StudyResult, behaviour_of, by_name, conduct, is_offered
from robustmpc.controllers.protocol import has
from robustmpc.studies.clock.experiment import ClockExperiment
from robustmpc.studies.clock.policies import Modelled, UsersRule
from robustmpc.studies.clock.records import read_records
from robustmpc.studies.clock.replay import recorded_days
from robustmpc.studies.clock.simulator import Weather
from robustmpc.studies.folder import StudyFolder
from robustmpc.studies.incidents.placing import placed
from robustmpc.studies.monte_carlo import Study
from robustmpc.systems import arguments
from robustmpc.systems.service import Service

_NOT_CERTIFIED = "a controller's proof counts stations, so in clock time none of its steps is called certified"


def operate(
    case: str | os.PathLike[str],
    changes: Mapping[str, Any] | None = None,
    *,
    runs: int = 1,
    controllers: Any = ("timetable", "headway"),
    delays: Mapping[Any, float] | None = None,
    replay: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> StudyResult:
    """Run a line in clock time, with no control and under each controller, as `robustmpc operate` does.

    Parameters
    ----------
    case, changes
        As for `load_case`. It is a loop or an open line.
    runs : int
    controllers : sequence, "all", or mapping of name to controller
        "timetable" and "headway" are the rules. A loop has "robust" and "tube", an open line "qp", and an incident
        "revised". A function of yours gets a `Sighting`, and returns the seconds to hold, or to hurry if negative. A
        controller of yours has the states and inputs of the line's model.
    delays : mapping, optional
        An incident at the start of each run, as for `incident`.
    replay : str or path, optional
        Recorded departures. Each run meets the losses of one of their days.
    workers, scheduler, out, overwrite, progress
        As for `run_study`.

    Returns
    -------
    StudyResult

    Examples
    --------
    >>> import robustmpc as rm
    >>> found = rm.operate("loop-18x14", {"headway": 180}, controllers={"mine": lambda seen: -seen.delay - 4.5})
    >>> round(found.summaries[0].metrics["mean_wait"])
    90
    """
    line = line_of(case, "operate", changes)
    line.note_unused("operate", ("state", "through_dynamics", "stages_per_rate"), ("terminus_margin", "disturbances"))
    service = line.service()
    if delays is not None and replay is not None:
        raise InputError("a recorded day has its own incidents; give replay or a delay, not both")
    late = () if delays is None else placed(service, delays)
    recorded = [] if replay is None else _recorded(service, Path(replay), arguments.count("runs", runs))
    keys = line.simulation
    steps = keys.steps if "steps" in keys.model_fields_set else 2 * service.stations
    experiment = ClockExperiment(line, service, steps, late, recorded)

    wanted = by_name(controllers)
    own = [name for name, item in wanted.items() if not is_offered(name, item, experiment, ("kothare", "saturated"))]
    for name in own:
        experiment.add(name, _policy(name, wanted[name], line, service))
    everyone = [name for name in experiment.controllers if name not in experiment.only_by_name]
    names = [own for name in wanted for own in (everyone if name == "all" else [name])]
    study = Study(
        [({}, experiment)], [*dict.fromkeys(name for name in names if name != "none"), "none"], runs, keys.seed
    )
    if set(study.controllers) - {"timetable", "headway", "revised", "none"}:
        experiment.remarks = (_NOT_CERTIFIED,)
    folder = None
    if out is not None:
        behaviour = [behaviour_of(experiment, name, study.seed) for name in own]
        days = [day.losses for day in recorded]
        digest = fingerprint("operate", line.contents(), steps, late, days, study.controllers, runs, behaviour)
        folder = StudyFolder(Path(out), digest, overwrite)
    return conduct(study, (os.fspath(case), line.description), folder, Means(workers, scheduler, progress))


def _recorded(service: Service, path: Path, runs: int) -> list[Weather]:
    records = read_records(path, service)
    days = len(np.unique(records.day))
    if runs > days:
        raise InputError(f"runs: each run replays one day, and {path} has {days}")
    if runs < days:
        warnings.warn(f"{path} has {days} days, of which the first {runs} are run; see runs", InputNote, stacklevel=3)
    warnings.warn(
        "what the dispatchers did on a recorded day is replayed as part of its losses", InputNote, stacklevel=3
    )
    return recorded_days(service, records, runs)


def _policy(name: str, item: Any, case: Case, service: Service) -> Modelled | UsersRule:
    if isinstance(item, str):
        item = case.built_by(name, SCHEMES[arguments.choice("scheme", item, ("robust", "kothare", "saturated"))])
    if has(item, "start"):
        shape = (case.n_x, service.trains if service.is_loop else case.n_x)
        if (item.problem.system.own_states, item.problem.system.n_u) != shape:
            raise InputError(f"the controller {name!r} must be for this line's {shape[0]} states and {shape[1]} inputs")
        return Modelled(item)
    if not callable(item):
        raise InputError(
            f"controllers: {name!r} must be a name, a function or a controller, found {arguments.brief(item)}"
        )
    return UsersRule(name, item)
