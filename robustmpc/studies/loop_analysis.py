"""Is a given loop robustly stable, and by how much?"""

from collections.abc import Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any

import numpy as np

from lmi.deadline import Deadline
from lmi.errors import InputError, SolverError
from lmi.solvers.threads import one_thread
from robustmpc.controllers.progress import working
from robustmpc.proofs.loops.certificate import TRIVIAL, Bracket, LoopCertificate, verdict_of
from robustmpc.proofs.loops.model import LoopModel
from robustmpc.proofs.report import Condition, Report
from robustmpc.stability.loops.brackets import DecayRate, Margin, PeakGain, Search
from robustmpc.stability.loops.user_loop import UserLoop
from robustmpc.studies import plots
from robustmpc.studies.margin_plot import margin_figure
from robustmpc.systems import arguments
from robustmpc.systems.rational import NotRational
from robustmpc.systems.readable import Readable, Rows

_DIGITS = 5


class LoopAnalysis(Readable):
    """The result of `analyse_loop`. Printing it says the same in words, and `save` writes its proofs.

    The decay rate and the peak gain are worked out when they are first asked for.

    Attributes
    ----------
    notes : list of str
        Why a bracket is wider than it might be, and what else a reader should know.
    """

    def __init__(self, loop: UserLoop, time_limit: float | None) -> None:
        self._loop, self._time_limit = loop, time_limit
        self._model: LoopModel | None = None
        self._brackets: dict[str, Bracket] = {}
        self._was_interrupted = False
        self.notes: list[str] = []
        self._work_out(Margin)

    def _work_out(self, kind: type[Search]) -> Bracket:
        if kind.quantity in self._brackets:
            return self._brackets[kind.quantity]
        name, search = kind.quantity.replace("_", " "), kind(self._loop, self._model)
        try:
            with working(f"bracketing the {name}") as report, one_thread(), Deadline(self._time_limit).enforced():
                if kind is Margin:
                    self._trace()
                    search = Margin(self._loop, self._model)
                search.find_witness()
                if self._model is not None and (kind is not PeakGain or self.verdict == "proved"):
                    search.prove(report)
        except (SolverError, OverflowError) as error:
            self.notes.append(f"the work on the {name} ended early: {error}")
        except KeyboardInterrupt:
            self.notes.append(f"the work on the {name} was interrupted")
            self._was_interrupted = True
        self._brackets[kind.quantity] = search.bracket
        if isinstance(search, Margin):
            self._remark_on(search)
        return search.bracket

    def _trace(self) -> None:
        """It gets half of the time, so that a witness is still sought if it takes too long."""
        try:
            with Deadline(self._time_limit and self._time_limit / 2).enforced():
                self._model = self._loop.traced()
        except (NotRational, SolverError) as error:
            self.notes.append(f"nothing is proved, since the plant's function cannot be traced: {error}")

    def _remark_on(self, search: Margin) -> None:
        loop, undefined = self._loop, search.edge.undefined
        if undefined is not None and np.abs(undefined).max() < search.bracket.witnessed:
            self.notes.append(f"the plant is not defined at {_listed(loop.values(loop.point(undefined)), loop.names)}")
        elif search.last_probed is not None and min(search.failed, default=np.inf) < search.ceiling:
            near = _listed(loop.values(search.last_probed), loop.names)
            self.notes.append(f"the proof ends near {near}, where the plant may be undefined or the loop barely stable")
        if loop.varying:
            when = "from one sample to the next, but not within one" if loop.time == "sampled" else "at any rate"
            self.notes.append(f"the proofs let the parameters change {when}; the witnesses hold them constant")

    @property
    def verdict(self) -> str:
        """For the ranges as given: "proved", "violated" if a loop that is not stable is in them, or "undecided"."""
        return verdict_of(self._brackets["margin"])

    @property
    def margin(self) -> tuple[float, float]:
        """The multiple of the ranges, about their middle, at which stability ends: (proved, witnessed)."""
        return self._brackets["margin"][:2]

    @property
    def worst(self) -> dict[str, float] | None:
        """The parameters at the witnessed margin, at which the loop is not stable. None if none were found."""
        point = self._brackets["margin"].point
        return None if point is None else self._loop.values(point)

    @property
    def decay_rate(self) -> tuple[float, float]:
        """The least a within the ranges such that the state decays as exp(-a·t): (lower, upper).

        t counts steps if the loop has no sampling time. A negative rate is growth.
        """
        proved, witnessed, *_ = self._work_out(DecayRate)
        return max(proved, 0.0) if self.verdict == "proved" else proved, witnessed

    @property
    def peak_gain(self) -> tuple[float, float] | None:
        """The largest gain from w to the performance output within the ranges: (lower, upper). None with no w."""
        if not self._loop.has_gain:
            return None
        if self.verdict == "violated":
            return np.inf, np.inf
        proved, witnessed, *_ = self._work_out(PeakGain)
        return witnessed, proved

    @property
    def witnesses(self) -> dict[str, dict[str, float]]:
        """The parameters at which each bracket reaches its witnessed end, by the bracket's name."""
        found = self._all_brackets()
        return {name: self._loop.values(own.point) for name, own in found.items() if own.point is not None}

    def _all_brackets(self) -> dict[str, Bracket]:
        """After an interruption, no new work is begun unless it is asked for by name."""
        for name in ("decay_rate", "peak_gain"):
            if not self._was_interrupted:
                getattr(self, name)
        return dict(self._brackets)

    @property
    def certificate(self) -> LoopCertificate | None:
        """The evidence for every bracket, whose `check` needs no search. None if the function cannot be traced."""
        return None if self._model is None else LoopCertificate(self._model, self._all_brackets())

    def verify(self, *, exact: bool = False) -> Report:
        """Re-check the certificate. `exact` changes nothing, since every step is exact or charged already."""
        if (certificate := self.certificate) is not None:
            return certificate.check()
        is_unstable = self.verdict == "violated"
        return Report(
            (Condition("stable in the ranges", False if is_unstable else None, detail=self.notes[0]),), is_unstable
        )

    def plot(self, parameters: Sequence[str] | None = None, *, ax: Any = None) -> plots.Figure:
        """Return a Matplotlib figure of the stable region, with the ranges, the proved box and the worst plant.

        Parameters
        ----------
        parameters : pair of str, optional
            The first two by default. The others are held at their worst values.
        ax : Axes, optional
        """
        names = self._loop.names
        chosen = names[:2] if parameters is None else [parameters] if isinstance(parameters, str) else list(parameters)
        axes = [names.index(arguments.choice("parameter", name, names)) for name in chosen]
        if not 1 <= len(axes) == len(set(axes)) <= 2:
            raise InputError("parameters must be one or two different parameters that have a range")
        return margin_figure(self._loop, self._brackets["margin"], axes, ax)

    def _summary(self) -> tuple[str, Rows]:
        brackets, loop = self._all_brackets(), self._loop
        proved, witnessed = self.margin
        margin = f"stable up to {_safe(proved, ROUND_FLOOR)} times the ranges" if proved else "none is proved"
        if self.worst is None:
            margin += ", and no unstable loop was found"
        elif np.array_equal(brackets["margin"].point or (), loop.middle):
            margin = "none: the loop is not stable even in the middle of the ranges"
        else:
            margin += f", and not at {_safe(witnessed, ROUND_CEILING)} times"
        rows = [["margin", margin]]
        if self.worst is not None:
            rows.append(["worst plant", _listed(self.worst, loop.names, digits=None)])
        for name, unit in (("decay_rate", " per second" if loop.has_seconds else " per step"), ("peak_gain", "")):
            if name in brackets and brackets[name] != TRIVIAL[name]:
                lower, upper = getattr(self, name)
                text = f"between {_safe(lower, ROUND_FLOOR)} and {_safe(upper, ROUND_CEILING)}{unit}"
                if (point := brackets[name].point) is not None and loop.names:
                    text += f"; the worst found is at {_listed(loop.values(point), loop.names)}"
                rows.append([name.replace("_", " "), text])
        title = {
            "proved": "proved: the loop is stable for all parameters in their ranges",
            "violated": "violated: the loop is not stable for some parameters in their ranges",
            "undecided": "undecided: stability is not proved for all the ranges, and no unstable loop is known in them",
        }[self.verdict]
        return title, rows + [["note", note] for note in self.notes]


def _safe(value: float, rounding: str) -> str:
    if not np.isfinite(value):
        return "infinity" if value > 0 else "minus infinity"
    return f"{float(Context(_DIGITS, rounding).create_decimal_from_float(float(value))):.{_DIGITS}g}"


def _listed(values: dict[str, float], names: Sequence[str], digits: int | None = 6) -> str:
    """A witness on the edge of stability is given in full, since a rounded one may be stable."""
    return ", ".join(
        f"{name} = {values[name]!r}" if digits is None else f"{name} = {values[name]:.{digits}g}" for name in names
    )


def analyse_loop(
    plant: Any,
    parameters: Any,
    controller: Any = None,
    *,
    measured: Any = None,
    performance_output: Any = None,
    varying: bool = False,
    discrete: bool = False,
    time_limit: float | None = 60.0,
) -> LoopAnalysis:
    """Bracket a given loop's stability margin, decay rate and peak gain, over the ranges of its plant's parameters.

    One end of each bracket is proved, and the other is reached at parameters that you can try.

    Parameters
    ----------
    plant : function
        Takes the parameters, and returns (A, B), (A, B, Bw), {"numerator": ..., "denominator": ...} or a python-control
        system. Without Bw, w adds to the input. With no controller, it may return A alone.
    parameters : mapping of name to (low, high) or to one value
    controller : python-control system, matrix or None
        A system acts in negative feedback, as in `control.feedback`, and may be sampled. A matrix gives u = K·y.
    measured : array_like, optional
        The matrix C of y = C·x. By default, y is the plant's own output, or else its state.
    performance_output : array_like, optional
        The matrix Cz of the peak gain's output, with the same default.
    varying : bool
        The parameters may change at any rate, and are otherwise constant.
    discrete : bool
        The plant is in discrete time.
    time_limit : float or None
        Seconds for each bracket. Then, or at Ctrl-C, it stands as it is.

    Returns
    -------
    LoopAnalysis

    Examples
    --------
    >>> import robustmpc as rm
    >>> found = rm.analyse_loop(lambda gain: {"numerator": [gain], "denominator": [1, 3, 3, 1]}, {"gain": (3, 5)}, -1)
    >>> found.verdict, round(found.margin[0], 2), round(found.worst["gain"], 2)
    ('proved', 4.0, 8.0)
    """
    flags = {"discrete": arguments.flag("discrete", discrete), "varying": arguments.flag("varying", varying)}
    seconds = None if time_limit is None else arguments.number("time_limit", time_limit)
    return LoopAnalysis(UserLoop(plant, parameters, controller, (measured, performance_output), **flags), seconds)
