"""The error types, shared with the packages built on this one."""

from collections.abc import Iterable
from difflib import get_close_matches


class Error(Exception):
    """Base class of every error that the toolbox raises."""


class InputError(Error, ValueError):
    """An argument or a file is wrong. The message names the field and the cause."""


class InfeasibleError(Error):
    """The problem has no solution, on the evidence of a checked dual certificate or bound."""


class SolverError(Error):
    """No checked answer was found. The problem is undecided: it may or may not be feasible."""


class UnboundedError(SolverError):
    """The objective has no minimum, on the evidence of a checked point and a checked direction."""


class AccuracyWarning(UserWarning):
    """A result holds, but is not shown to be near the best one."""


class InputNote(UserWarning):
    """Input was read, but perhaps not as it was meant."""


def unknown(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """Return the error for a name that is not among `choices`, with the nearest one if any is close."""
    by_lower = {choice.lower(): choice for choice in choices}
    close = get_close_matches(str(name).lower(), by_lower, n=1)
    guess = f" (did you mean {by_lower[close[0]]!r}?)" if close else ""
    return InputError(f"unknown {kind} {name!r}{guess}; choose from {', '.join(by_lower.values())}")


def missing_extra(feature: str, extra: str) -> InputError:
    """Return the error for a feature whose optional dependency is not installed."""
    return InputError(f"{feature} needs the extra {extra!r}; in a clone of robustmpc, run: pip install '.[{extra}]'")
