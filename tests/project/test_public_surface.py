"""What users' programs rely on. public_surface.txt may gain lines, and a signature in it optional arguments."""

import ast
import inspect
from dataclasses import fields, is_dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pytest
import typer
from helpers import SMALL_LOOP

import lmi
import robustmpc as rm
from benchmarks.gtfs import write_feed
from benchmarks.lines import recorded
from lmi.bisection import Edge
from lmi.solution import Timing
from lmi.solving import Prepared
from robustmpc import metro
from robustmpc.cases.loading import BUILT_IN, MODELS, _keys
from robustmpc.cases.study import StudyResult
from robustmpc.cli import app
from robustmpc.controllers.overlap.controller import OverlapMPC, OverlapPlan
from robustmpc.controllers.qp.plan import Plan
from robustmpc.controllers.qp.terminal import Terminal
from robustmpc.controllers.robust.feasibility import Attenuation
from robustmpc.controllers.running import Action, Running
from robustmpc.proofs.report import Condition
from robustmpc.stability.gain import GainAnalysis
from robustmpc.studies.clock.day import Day
from robustmpc.studies.clock.fitting import Fit
from robustmpc.studies.clock.sighting import Sighting
from robustmpc.studies.comparison import Comparison
from robustmpc.studies.incidents.report import Incident, Order
from robustmpc.studies.loop_analysis import LoopAnalysis
from robustmpc.studies.phases import Phases
from robustmpc.studies.simulation import Trajectory
from robustmpc.systems.base import System
from robustmpc.timing.table import Timings

EXPORTED = {f"{m.__name__}.{name}": getattr(m, name) for m in (rm, rm.schemes, metro, lmi) for name in m.__all__}
del EXPORTED["robustmpc.schemes"]
RETURNED = [
    Attenuation,
    Condition,
    GainAnalysis,
    OverlapMPC,
    OverlapPlan,
    Phases,
    Plan,
    Terminal,
    Timing,
    Trajectory,
    StudyResult,
    System,
    Running,
    Comparison,
    Incident,
    Order,
    Action,
    Prepared,
    Edge,
    Timings,
    LoopAnalysis,
    Day,
    Fit,
    Sighting,
]
#: Users receive these and never construct them.
RESULTS = {*RETURNED, rm.Certificate, rm.EllipsoidTable, rm.Report, rm.Step, lmi.Solution}
RESULTS |= {rm.Controller, rm.DesignData}
#: The solvers' side of the modelling layer, and the inside of a certificate.
INTERNAL = {"matrix", "repeated", "shift", "split", "gradient", "entries", "specification", "design", "tighter"}
INTERNAL |= {"recursion", "occupancy", "require_proof", "steady_state", "named_states"}
INTERNAL |= {"is_entrywise", "has_objective", "homogeneous"}
INTERNAL |= {"empty", "fill", "draw", "csv_text", "rates", "kept"}
JSON_COMMANDS = [
    "incident loop-18x14 --set stations=6 --set trains=4 --train 2 --delay 30",
    "operate beijing-line9-1 --steps 3",
    "fit departures.csv loop-18x14",
    "solve angular-positioning",
    "solve double-integrator",
    f"verify {SMALL_LOOP}",
    "verify double-integrator",
    "verify line14",
    f"tabulate {SMALL_LOOP} --entries 1",
    "phases line14",
    "cases",
    "init line14",
    "import-gtfs feed.zip",
    "bench --sizes 4x3 --solvers structured --repeats 1",
    f"simulate {SMALL_LOOP} --steps 1",
    *(f"simulate {name} --steps 2" for name in ("beijing-line9-1", "headway-14", "line14", "guangzhou")),
    "simulate double-integrator --steps 1",
]


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def members():
    """Yield (name, object, whether users call it)."""
    for name, item in (EXPORTED | {kind.__name__: kind for kind in RETURNED}).items():
        is_class = inspect.isclass(item)
        yield name, item, not (is_class and (item in RESULTS or issubclass(item, Exception)))
        own = dict(vars(item)) if is_class else {}
        own |= {field.name: None for field in fields(item)} if is_dataclass(item) else {}
        for key, member in own.items():
            if key[0] != "_" and key not in INTERNAL and f"{name}.{key}" not in ("lmi.Problem.cost", "lmi.Problem.at"):
                yield f"{name}.{key}", member, inspect.isfunction(member)


def json_keys(value, prefix):
    value = value[0] if isinstance(value, list) and value else value
    for key, item in value.items() if isinstance(value, dict) else ():
        yield f"{prefix}{key}"
        if key not in ("baseline", "versions", "confidence_intervals") and prefix.count(".") == 0:
            yield from json_keys(item, f"{prefix}{key}.")


def surface(cli):
    lines = [name + (signature(item) if called else "") for name, item, called in members()]
    for name, command in typer.main.get_command(app).commands.items():
        lines += [f"option {name} {option.opts[0]}" for option in command.params if option.opts[0].startswith("--")]
    lines += [f"key {model} {'.'.join(path)}" for model, kind in MODELS.items() for path in _keys(kind)]
    lines += [f"case {name}" for name in BUILT_IN]
    write_feed(Path("feed.zip"), 100)
    recorded(Path("loop-18x14"), Path("departures.csv"), 1, np.random.default_rng(0))
    for line in JSON_COMMANDS:
        lines += json_keys(cli(line, "--json").json, f"json {line.split()[0]} ")
    return set(lines)


def parameters(line):
    """Return a line's positional parameters in order, then its others, each as (name, default)."""
    found = ast.parse(f"def f{line[line.index('(') :]}: pass").body[0].args
    names = [argument.arg for argument in found.posonlyargs + found.args]
    defaults = [None] * (len(names) - len(found.defaults)) + [ast.unparse(value) for value in found.defaults]
    keywords = [(a.arg, d and ast.unparse(d)) for a, d in zip(found.kwonlyargs, found.kw_defaults, strict=True)]
    stars = [(stars + a.arg, "") for stars, a in (("*", found.vararg), ("**", found.kwarg)) if a]
    return list(zip(names, defaults, strict=True)), keywords + stars


def keeps(released, present):
    """Return whether every call that fitted the released line still fits, with the same meaning."""
    if "(" not in released or "(" not in present:
        return released == present
    (positional, others), (now_positional, now_others) = parameters(released), parameters(present)
    added = now_positional[len(positional) :] + [item for item in now_others if item not in others]
    return (
        now_positional[: len(positional)] == positional
        and [item for item in now_others if item in others] == others
        and all(default is not None for _, default in added)
    )


def test_the_public_surface_keeps_all_that_is_pinned_and_has_no_unpinned_name(cli):
    lines = Path(__file__).with_name("public_surface.txt").read_text("utf-8").splitlines()
    pinned, present = ({line.partition("(")[0]: line for line in group} for group in (lines, surface(cli)))
    assert [line for name, line in pinned.items() if not keeps(line, present.get(name, ""))] == []
    assert "\n".join(sorted(present[name] for name in present.keys() - pinned.keys())) == ""


@pytest.mark.parametrize(
    ("present", "kept"),
    [
        ("f(a, b=1, *, c=2, d=3)", True),
        ("f(a, b=1, *, c=2, new=None, d=3)", True),
        ("f(a, b=1, new=None, *, c=2, d=3)", True),
        ("f(a, new=None, b=1, *, c=2, d=3)", False),
        ("f(a, b=1, *, c=2, d=3, new)", False),
        ("f(a, b=1, *, d=3, c=2)", False),
        ("f(a, b=1, *, c=2)", False),
        ("f(a, *, b=1, c=2, d=3)", False),
        ("f(a, b=5, *, c=2, d=3)", False),
        ("f(x, b=1, *, c=2, d=3)", False),
        ("", False),
    ],
)
def test_a_signature_may_only_gain_optional_arguments(present, kept):
    assert keeps("f(a, b=1, *, c=2, d=3)", present) == kept


def test_every_public_function_documents_each_of_its_arguments():
    missing = []
    for name, item, called in members():
        if called or isinstance(item, property | cached_property):
            text = inspect.getdoc(item) or ""
            arguments = set(inspect.signature(item).parameters) - {"self"} if called else ()
            missing += [f"{name}: {argument}" for argument in arguments if argument not in text]
            missing += [name] * (not text)
    assert missing == []
