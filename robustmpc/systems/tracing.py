"""Run a user's function on exact rational functions in the place of floats.

NumPy's constructors, `math` and python-control insist on floats. So a copy of the function is run, in which their
names lead to stand-ins. Neither the function nor those modules are changed.
"""

import builtins
import math
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from robustmpc.systems.rational import NotRational, Ratio, solved
from robustmpc.systems.user_code import LIBRARIES

_OF_MATH = "exp log sqrt sin cos tan tanh sinh cosh atan asin acos fabs radians"


class StateSpace(NamedTuple):
    A: Any
    B: Any
    C: Any
    D: Any


class Transfer:
    """One transfer function, with its highest power first. As in python-control, no common factor is cancelled."""

    def __init__(self, numerator: Any, denominator: Any) -> None:
        self.numerator, self.denominator = (np.ravel(np.array(part, object)) for part in (numerator, denominator))

    @classmethod
    def of(cls, item: Any) -> "Transfer":
        if isinstance(item, Transfer):
            return item
        if hasattr(item, "den") and item.issiso():
            return cls(item.num[0][0], item.den[0][0])
        if np.ndim(item) or hasattr(item, "isctime"):
            raise NotRational("it combines a transfer function with a system of another kind")
        return cls(item, 1)

    def __mul__(self, other: Any) -> "Transfer":
        other = Transfer.of(other)
        return Transfer(_product(self.numerator, other.numerator), _product(self.denominator, other.denominator))

    def __add__(self, other: Any) -> "Transfer":
        other = Transfer.of(other)
        parts = _product(self.numerator, other.denominator), _product(other.numerator, self.denominator)
        size = max(map(len, parts))
        numerator = sum(np.concatenate([np.zeros(size - len(part), object), part]) for part in parts)
        return Transfer(numerator, _product(self.denominator, other.denominator))

    __rmul__, __radd__ = __mul__, __add__

    def __neg__(self) -> "Transfer":
        return self * -1

    def __sub__(self, other: Any) -> "Transfer":
        return self + -Transfer.of(other)

    def __rsub__(self, other: Any) -> "Transfer":
        return -self + other

    def __truediv__(self, other: Any) -> "Transfer":
        return self * Transfer.of(other) ** -1

    def __rtruediv__(self, other: Any) -> "Transfer":
        return self**-1 * other

    def __pow__(self, power: int) -> "Transfer":
        base = self if power >= 0 else Transfer(self.denominator, self.numerator)
        return math.prod([base] * abs(power), start=Transfer(1, 1))


def _product(first: Any, second: Any) -> Any:
    found = np.zeros(len(first) + len(second) - 1, object)
    for k, coefficient in enumerate(first):
        found[k : k + len(second)] += second * coefficient
    return found


def _transfer(*given: Any, **_: Any) -> Transfer:
    return Transfer([1, 0], 1) if isinstance(given[0], str) else Transfer(*given[:2])


def _state_space(A: Any, B: Any, C: Any, D: Any, *_: Any, **__: Any) -> StateSpace:
    return StateSpace(A, B, C, D)


def _of_objects(make: Callable[..., Any]) -> Callable[..., Any]:
    """Return a NumPy constructor whose arrays of floats can also hold rational functions."""

    def made(*given: Any, **options: Any) -> Any:
        given = tuple(own for own in given if own is not float and own is not np.float64)
        if options.get("dtype") in (float, np.float64):
            del options["dtype"]
        found = make(*given, **options)
        return found.astype(object) if found.dtype.kind == "f" else found

    return made


def _elementary(name: str, plain: Callable[..., Any]) -> Callable[..., Any]:
    def function(value: Any) -> Any:
        return getattr(value, name)() if isinstance(value, Ratio) else plain(value)

    return np.frompyfunc(function, 1, 1)


def _stand_ins() -> dict[int, Any]:
    """Return what replaces each function, by its identity."""
    constructors = (np.zeros, np.ones, np.eye, np.identity, np.array, np.asarray, np.full, np.diag)
    found: dict[Any, Any] = {make: _of_objects(make) for make in constructors}
    found[np.empty] = found[np.zeros]
    found[np.sinc] = _elementary("sinc", np.sinc)
    found[math.pow] = pow
    found |= {np.linalg.solve: solved, np.linalg.inv: lambda matrix: solved(matrix, np.eye(len(matrix)))}
    for name in _OF_MATH.split():
        found[getattr(math, name)] = _elementary(name, getattr(math, name))
        found[getattr(np, name)] = _elementary(name, getattr(np, name))
    if (control := sys.modules.get("control")) is not None:
        found |= dict.fromkeys((control.tf, control.TransferFunction), _transfer)
        found |= dict.fromkeys((control.ss, control.StateSpace), _state_space)
    return {id(function): stand_in for function, stand_in in found.items()}


class _Module:
    def __init__(self, module: ModuleType, copier: "_Copier") -> None:
        self._module, self._copier = module, copier

    def __getattr__(self, name: str) -> Any:
        return self._copier.replaced(getattr(self._module, name))


class _Copier:
    def __init__(self) -> None:
        self._done = _stand_ins()
        self._builtins = vars(builtins) | {"__import__": self._import}

    def _import(self, *given: Any, **options: Any) -> Any:
        return self.replaced(__import__(*given, **options))

    def replaced(self, value: Any) -> Any:
        if id(value) in self._done:
            return self._done[id(value)]
        if isinstance(value, ModuleType):
            return _Module(value, self)
        if isinstance(value, partial):
            return partial(self.replaced(value.func), *value.args, **value.keywords)
        if isinstance(value, MethodType):
            return MethodType(self.replaced(value.__func__), value.__self__)
        if isinstance(value, FunctionType) and not any(map(Path(value.__code__.co_filename).is_relative_to, LIBRARIES)):
            return self._copied(value)
        if type(value).__name__ == "TransferFunction" and value.issiso():
            return Transfer.of(value)
        return value

    def _copied(self, function: FunctionType) -> FunctionType:
        names = function.__globals__ | {"__builtins__": self._builtins}
        cells = tuple(CellType() for _ in function.__closure__ or ())
        copy = self._done[id(function)] = FunctionType(function.__code__, names, None, function.__defaults__, cells)
        copy.__kwdefaults__ = function.__kwdefaults__
        for name in _names_in(function.__code__) & function.__globals__.keys():
            names[name] = self.replaced(names[name])
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # an empty cell
                cell.cell_contents = self.replaced(original.cell_contents)
        return copy


def _names_in(code: CodeType) -> set[str]:
    inner = [_names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    return set(code.co_names).union(*inner)


def traceable(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a copy of a function that takes rational functions. Its systems are a `StateSpace` or a `Transfer`."""
    return _Copier().replaced(function)
