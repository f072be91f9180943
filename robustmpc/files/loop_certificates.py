"""The file of a loop's brackets. It holds the loop as exact rational functions, and so needs no code of the user's."""

import re
from typing import Any

import numpy as np
from flint import fmpq

from lmi.errors import InputError
from robustmpc.files.fields import Fields, as_object, objects
from robustmpc.proofs.loops.certificate import TRIVIAL, Bracket, LoopCertificate
from robustmpc.proofs.loops.model import LoopModel, Parts
from robustmpc.proofs.loops.sampled import Cover
from robustmpc.stability.loops.user_loop import MAX_PARAMETERS, MAX_STATES
from robustmpc.systems import arguments
from robustmpc.systems.rational import FUNCTIONS, MAX_ATOMS, Atom, NotRational, Ratio, Variables

_MOST_DEGREE, _MOST_SIGNALS = 200, 200
_FRACTION = re.compile(r"-?\d{1,4000}(/[1-9]\d{0,4000})?")


def content(certificate: LoopCertificate) -> dict[str, Any]:
    model = certificate.model
    found: dict[str, Any] = {
        "parameters": [{"name": name, "range": own} for name, own in zip(model.names, model.ranges, strict=True)],
        "atoms": [{"function": function, "of": _written(argument)} for function, argument in model.variables.atoms],
        "time": model.time,
        "dt": model.dt,
        "varying": model.varying,
        "states": model.states,
    }
    for name in ("flow", "law", "rest"):
        found[name] = [[_written(entry) for entry in row] for row in getattr(model.parts, name)]
    for quantity, bracket in certificate.brackets.items():
        evidence = bracket.evidence._asdict() if isinstance(bracket.evidence, Cover) else bracket.evidence
        found[quantity] = bracket._replace(evidence=evidence)._asdict()
    return found


def _written(entry: Ratio) -> Any:
    """Return a constant as a fraction, and otherwise the terms above and below: each a factor and its powers."""
    if entry.top.is_constant() and entry.bottom.is_one():
        return str(entry.at([]))
    used = entry.variables.used
    return [
        [[str(factor), *map(int, powers[:used])] for powers, factor in part.terms()]
        for part in (entry.top, entry.bottom)
    ]


def _fraction(name: str, text: Any) -> fmpq:
    if not (isinstance(text, str) and _FRACTION.fullmatch(text)):
        raise InputError(f"{name} must hold fractions such as '-3/4', found {arguments.brief(text)}")
    return fmpq(text)


def _ratio(name: str, value: Any, variables: Variables) -> Ratio:
    """Only the variables so far may appear, so that no atom depends on itself."""
    if not isinstance(value, list):
        return Ratio(variables, variables.one * _fraction(name, value), variables.one)
    if len(value) != 2 or not all(
        isinstance(terms, list) and all(isinstance(term, list) and term for term in terms) for terms in value
    ):
        raise InputError(f"an entry of {name} must be a fraction, or two lists of terms")
    parts = []
    for terms in value:
        found = {}
        for factor, *powers in terms:
            own = [arguments.count(f"a power in {name}", power, 0, _MOST_DEGREE) for power in powers]
            key = (*own[: variables.used], *[0] * (variables.ring.nvars() - min(len(own), variables.used)))
            if any(own[variables.used :]) or key in found:
                raise InputError(f"a term of {name} is repeated, or has a variable that is not defined")
            found[key] = _fraction(name, factor)
        parts.append(variables.ring.from_dict(found))
    try:
        return Ratio(variables, *parts)
    except (ZeroDivisionError, NotRational) as error:
        raise InputError(f"an entry of {name} is not usable: {error}") from None


def _matrix(data: Fields, name: str, variables: Variables, columns: int | None) -> Any:
    rows = data[name]
    if not (isinstance(rows, list) and all(isinstance(row, list) for row in rows)):
        raise InputError(f"{name} must be a list of rows")
    columns = len(rows[0]) if columns is None and rows else columns or 0
    arguments.count(f"the size of {name}", max(len(rows), columns), 0, _MOST_SIGNALS)
    if any(len(row) != columns for row in rows):
        raise InputError(f"each row of {name} must have {columns} entries")
    found = np.empty((len(rows), columns), object)
    for i, j in np.ndindex(found.shape):
        found[i, j] = _ratio(name, rows[i][j], variables)
    return found


def _model(data: Fields) -> LoopModel:
    parameters, atoms = objects(data, "parameters"), objects(data, "atoms")
    variables = Variables(arguments.count("the number of parameters", len(parameters), 0, MAX_PARAMETERS))
    names = arguments.names("the names of the parameters", [own["name"] for own in parameters], len(parameters))
    ranges = np.reshape([arguments.vector("range", own["range"], 2) for own in parameters], (-1, 2))
    if not (ranges[:, 0] < ranges[:, 1]).all():
        raise InputError("each range must be [low, high]")
    arguments.count("the number of atoms", len(atoms), 0, MAX_ATOMS)
    for atom in atoms:
        function = arguments.choice("function", atom["function"], FUNCTIONS)
        variables.atoms.append(Atom(function, _ratio("atoms", atom["of"], variables)))
    states = arguments.count("states", data["states"], 1, MAX_STATES)
    law = _matrix(data, "law", variables, None)
    flow, rest = _matrix(data, "flow", variables, len(law)), _matrix(data, "rest", variables, law.shape[1])
    if not (len(flow) <= min(states, len(law)) and states <= min(law.shape[1], len(flow) + len(rest))):
        raise InputError("states does not fit the shapes of flow, law and rest")
    time: Any = arguments.choice("time", data["time"], ("continuous", "discrete", "sampled"))
    dt, varying = arguments.number("dt", data["dt"]), arguments.flag("varying", data["varying"])
    return LoopModel(names or (), ranges, variables, Parts(flow, law, rest, states), time, dt, varying)


def _splits(value: Any) -> list[int]:
    if not (isinstance(value, list) and all(type(axis) is int for axis in value)):
        raise InputError("the splits must be a list of whole numbers")
    return value


def _evidence(value: Any, model: LoopModel) -> Any:
    if value is None:
        return None
    if model.time == "sampled":
        roots = arguments.array("roots", as_object(value, "evidence")["roots"], largest=1e300)
        if roots.shape[1:] != (model.states, model.states):
            raise InputError(f"roots must be matrices of the order {model.states}")
        return Cover(_splits(value["splits"]), roots)
    return arguments.square("evidence", value, model.states) if model.varying else _splits(value)


def _bracket(data: Fields, quantity: str, model: LoopModel) -> Bracket:
    """Null stands for infinity, which only the trivial end of a bracket, or a frequency, can be."""
    own, trivial = as_object(data[quantity], quantity), TRIVIAL[quantity]
    ends = []
    for key, default in (("proved", trivial.proved), ("witnessed", trivial.witnessed), ("frequency", np.inf)):
        value = default if own[key] is None else float(arguments.vector(f"{quantity}.{key}", own[key], 1)[0])
        if value < 0 and quantity != "decay_rate":
            raise InputError(f"{quantity}.{key} must be at least 0")
        ends.append(value)
    has_gain = min(model.parts.law.shape[1], len(model.parts.flow) + len(model.parts.rest)) > model.states
    if quantity == "peak_gain" and not (has_gain and ends[0] > 0):
        raise InputError("peak_gain needs a w, a performance output and a proved end above 0")
    point = None if own["point"] is None else tuple(arguments.vector("point", own["point"], len(model.names)).tolist())
    return Bracket(ends[0], ends[1], _evidence(own["evidence"], model), point, ends[2])


def read(data: Fields) -> LoopCertificate:
    model = _model(data)
    present = [quantity for quantity in TRIVIAL if quantity == "margin" or quantity in data]
    return LoopCertificate(model, {quantity: _bracket(data, quantity, model) for quantity in present})
