"""The options that commands share. Each is defined once, so that it means the same everywhere."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from lmi.errors import InputError

if TYPE_CHECKING:
    from robustmpc.cases.base import Case

CaseName = Annotated[str, Argument(metavar="CASE", help="A built-in case (see `robustmpc cases`) or a TOML file.")]
State = Annotated[str | None, Option(metavar="X", help="The state, as numbers or a file of numbers.")]
Gamma = Annotated[str | None, Option(metavar="G", help="The H-infinity level: a number, auto or none.")]
Uncertainty = Annotated[str | None, Option(metavar="U", help="The loop's uncertainty: per-train, paper or vertices.")]
Solver = Annotated[
    str | None, Option(metavar="S", help="structured, clarabel, scs, sdpa, cvxopt, mosek, copt, csdp or qics.")
]
Horizon = Annotated[int | None, Option(metavar="M", help="The QP-MPC's horizon.")]
Terminal = Annotated[
    str | None, Option(metavar="T", help="The QP-MPC's terminal ingredients: origin, auto, ellipsoid, free or none.")
]
Demand = Annotated[
    float | None, Option(metavar="RATE", help="Passengers per second at each platform of a segment line.")
]
TimeLimit = Annotated[float | None, Option(metavar="SECONDS", help="The time limit of one step.")]
Seed = Annotated[int | None, Option(metavar="S", help="The seed of all that is random.")]
Train = Annotated[list[int] | None, Option(metavar="N", help="A late train; 1 leads. Repeatable.")]
Station = Annotated[list[str] | None, Option(metavar="NAME", help="Where a train has left late. Repeatable.")]
Delay = Annotated[list[float] | None, Option(metavar="SECONDS", help="One for all of them, or one each.")]
Steps = Annotated[int | None, Option(metavar="K", help="The steps of one run. On a line, a step is one station.")]
Runs = Annotated[int, Option(metavar="R", help="The number of runs, each with its own disturbances.")]
Controllers = Annotated[
    list[str] | None, Option(metavar="NAMES", help="Controllers to compare with the baseline, with commas, or all.")
]
Workers = Annotated[int | None, Option(metavar="N", help="Local processes; by default all cores for a large study.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
Set = Annotated[list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a key of the case. Repeatable.")]
OutFile = Annotated[Path | None, Option(metavar="FILE", help="Where to write the result.")]
OutFolder = Annotated[Path | None, Option(metavar="DIR", help="Where to write the result, with tables and plots.")]
Force = Annotated[bool, Option("--force", help="Overwrite existing files.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]

_TERMINALS = {
    "origin": "none",
    "auto": "auto",
    "ellipsoid": "auto",
    "none": "none",
    "free": "none",
}  # the cost that goes with each set


def assignment(option: str, given: str) -> tuple[str, str]:
    key, equals, value = given.partition("=")
    if not (equals and key.strip() and value.strip()):
        raise InputError(f"{option} must be KEY=VALUE, found {given!r}")
    return key.strip(), value


def case_changes(
    source: str, set_: list[str] | None, state: str | None = None, terminal: str | None = None, **options: Any
) -> dict[str, Any]:
    """Return what the options change in a case. Each is short for a --set of the key with its name."""
    from robustmpc.cases.loading import load_case, parse_value
    from robustmpc.files import text
    from robustmpc.systems import arguments

    changes = {key: parse_value(value) for key, value in (assignment("--set", given) for given in set_ or [])}
    changes |= {key: parse_value(v) if isinstance(v, str) else v for key, v in options.items() if v is not None}
    if terminal is not None:
        changes |= {
            "terminal_set": terminal,
            "terminal_cost": _TERMINALS[arguments.choice("terminal", terminal, _TERMINALS)],
        }
    if state is not None:
        case = load_case(source, changes)
        changes["state"] = text.read_state(state, case.n_x, case.named_states())
    return changes


def changed_case(source: str, set_: list[str] | None, **options: Any) -> "Case":
    from robustmpc.cases.loading import load_case

    return load_case(source, case_changes(source, set_, **options))


def late_trains(trains: list[int], stations: list[str], seconds: list[float]) -> dict[Any, float]:
    places: list[Any] = [*trains, *stations]
    if not places or not seconds:
        raise InputError("give --train N or --station NAME, and --delay SECONDS")
    if len(seconds) not in (1, len(places)):
        raise InputError(f"give one --delay for all, or one for each of the {len(places)}, found {len(seconds)}")
    if len(set(places)) < len(places):
        raise InputError("a --train or a --station is given twice")
    if trains and stations and len(set(seconds)) > 1:
        raise InputError("with different delays, give all of them by --train or all by --station")
    return dict(zip(places, seconds * len(places), strict=False))
