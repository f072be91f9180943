"""What users' programs rely on. A line may be added to public_surface.txt, but never changed or removed."""

import inspect
from dataclasses import fields, is_dataclass
from functools import cached_property
from pathlib import Path

import typer
from examples import SMALL_LOOP

import lmi
import robustmpc as rm
from benchmarks.gtfs import write_feed
from lmi.solution import Timing
from robustmpc import metro
from robustmpc.cli import app
from robustmpc.controllers.feasibility import Attenuation
from robustmpc.controllers.overlap import OverlapMPC, OverlapPlan
from robustmpc.controllers.qp import Plan
from robustmpc.files.cases import BUILT_IN, MODELS, _keys
from robustmpc.stability.gain import GainAnalysis
from robustmpc.stability.report import Condition
from robustmpc.stability.terminal import Terminal
from robustmpc.studies.phases import Phases
from robustmpc.studies.simulation import Trajectory

EXPORTED = {f"{m.__name__}.{name}": getattr(m, name) for m in (rm, metro, lmi) for name in m.__all__}
RETURNED = [Attenuation, Condition, GainAnalysis, OverlapMPC, OverlapPlan, Phases, Plan, Terminal, Timing, Trajectory]
#: Users receive these and never construct them.
RESULTS = {*RETURNED, rm.Certificate, rm.EllipsoidTable, rm.Report, rm.Step, lmi.Solution}
#: The solvers' side of the modelling layer, and the inside of a certificate.
INTERNAL = {"matrix", "repeated", "shift", "split", "gradient", "entries", "specification", "design"}
JSON_COMMANDS = [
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
            if key[0] != "_" and key not in INTERNAL:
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
    for line in JSON_COMMANDS:
        lines += json_keys(cli(line, "--json").json, f"json {line.split()[0]} ")
    return set(lines)


def test_the_public_surface_is_the_pinned_one(cli):
    assert surface(cli) == set(Path(__file__).with_name("public_surface.txt").read_text("utf-8").splitlines())


def test_every_public_function_documents_each_of_its_arguments():
    missing = []
    for name, item, called in members():
        if called or isinstance(item, property | cached_property):
            text = inspect.getdoc(item) or ""
            arguments = set(inspect.signature(item).parameters) - {"self"} if called else ()
            missing += [f"{name}: {argument}" for argument in arguments if argument not in text]
            missing += [name] * (not text)
    assert missing == []
