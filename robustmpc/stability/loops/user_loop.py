"""A user's loop in both of its forms: in floats at any parameters, and as an exact model where it can be traced."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import matrix_balance

from lmi.arrays import Array
from lmi.errors import InputError, SolverError
from lmi.formulations.data import Vertex
from robustmpc.proofs.loops.model import LoopModel, Parts, Time
from robustmpc.stability.loops import closing
from robustmpc.stability.response import peak
from robustmpc.systems import arguments, sampling
from robustmpc.systems.models import LinearSystem
from robustmpc.systems.rational import NotRational, Variables
from robustmpc.systems.tracing import traceable
from robustmpc.systems.user_code import fault
from robustmpc.systems.vertices import is_control

MAX_PARAMETERS, MAX_STATES = 30, 60
#: The traced loop must agree with the function at so many points, to this share of each entry's largest size.
_TRIALS, _AGREEMENT = 4, 1e-7


def _floats(values: Any) -> Array:
    found = np.array(values)
    if found.dtype.kind not in "iufO":
        raise TypeError
    return found.astype(float)


class UserLoop:
    """A point has a value for each parameter that has a range. A position is a point in multiples of those ranges."""

    def __init__(
        self, plant: Any, parameters: Any, controller: Any, signals: tuple[Any, Any], *, discrete: bool, varying: bool
    ) -> None:
        """`signals` has the matrices `measured` and `performance_output`."""
        _, ranges = sampling.read_parameters(plant, parameters, MAX_PARAMETERS, "fix some of them at one value")
        self._function, self._controller, self._signals, self.varying = plant, controller, signals, varying
        self._lows = dict(zip(parameters, ranges[:, 0].tolist(), strict=True))
        varied = np.ptp(ranges, axis=1) > 0
        self.names: tuple[str, ...] = tuple(name for name, own in zip(parameters, varied, strict=True) if own)
        self.ranges = ranges[varied]
        self.middle = self.point(np.zeros(len(self.names)))
        try:
            first = self._function(**self.values(self.middle))
        except Exception as error:
            raise fault("plant", plant, error) from error
        self.time, self.dt, self.has_seconds = _time_of(first, controller, discrete)
        nominal = closing.read_plant(first, _floats, is_closed=controller is None)
        self._law = closing.read_law(controller, nominal.inputs, _floats)
        if self._law is not None and self._law.derivatives and self.time != "continuous":
            raise InputError("controller is not causal: its numerator has a higher degree than its denominator")
        try:
            parts = closing.closed(nominal, self._law, *signals, _floats)
        except np.linalg.LinAlgError:
            raise InputError("the loop has an algebraic cycle with no solution: I + D·Dc is singular") from None
        if not all(np.isfinite(part).all() for part in parts[:3]):
            raise InputError(f"plant returns NaN or infinity at the middle of the ranges, {self.values(self.middle)}")
        self.states = arguments.count("the number of the loop's states", parts.states, 1, MAX_STATES)
        self.has_gain = parts.law.shape[1] > parts.states and (nominal.has_disturbance or signals[1] is not None)
        self._shapes = [part.shape for part in parts[:3]]

    def point(self, position: Array) -> Array:
        """Rounding never takes it out of the ranges."""
        low, high = self.ranges.T
        found = low + (1 + position) / 2 * (high - low)
        return np.where(np.abs(position) <= 1, np.where(position == 1, high, np.clip(found, low, high)), found)

    def position(self, point: Array) -> Array:
        low, high = self.ranges.T
        return 2 * (point - low) / (high - low) - 1

    def values(self, point: Sequence[Any] | Array) -> dict[str, Any]:
        """Return the function's arguments."""
        return self._lows | dict(zip(self.names, np.asarray(point).tolist(), strict=True))

    def parts(self, point: Array) -> Parts | None:
        """Return None where the function is undefined, as it may be beyond the ranges."""
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                plant = closing.read_plant(self._function(**self.values(point)), _floats, is_closed=self._law is None)
                parts = closing.closed(plant, self._law, *self._signals, _floats)
        except Exception:
            return None
        is_sound = [part.shape for part in parts[:3]] == self._shapes and all(
            np.isfinite(part).all() for part in parts[:3]
        )
        return parts if is_sound else None

    def system(self, point: Array) -> Array | None:
        """Return [A B; C D]."""
        if (parts := self.parts(point)) is None:
            return None
        if self.time == "sampled":
            A, B = np.hsplit(parts.flow, [len(parts.flow)])
            try:
                parts = parts._replace(flow=np.hstack(sampling.held(Vertex(A, B, B[:, :0]), self.dt)))
            except InputError:  # it overflows
                return None
        with np.errstate(all="ignore"):
            found = parts.closed()
        return found if np.isfinite(found).all() else None

    def growth(self, point: Array) -> float:
        """Return the rate at which the slowest mode grows, which is negative if all decay. NaN if it is undefined."""
        if (system := self.system(point)) is None:
            return np.nan
        A = system[: self.states, : self.states]
        if self.time == "continuous":
            return float(np.linalg.eigvals(A).real.max())
        return float(np.log(max(np.abs(1 + np.linalg.eigvals(A - np.eye(len(A)))).max(), 1e-30)) / self.dt)

    def gain(self, point: Array) -> tuple[float, float]:
        """Return the peak gain, and its frequency."""
        if (system := self.system(point)) is None:
            return np.nan, 0.0
        n, is_continuous = self.states, self.time == "continuous"
        change, (scale, _) = matrix_balance(
            system[:n, :n] - (0 if is_continuous else np.eye(n)), permute=False, separate=True
        )
        try:
            found = peak(
                change,
                system[:n, n:] / scale[:, None],
                system[n:, :n] * scale,
                system[n:, n:],
                continuous=is_continuous,
            )
        except np.linalg.LinAlgError:
            return np.nan, 0.0
        return found[0], found[1] / self.dt

    def _model(self, variables: Variables, parts: Parts) -> LoopModel:
        return LoopModel(self.names, self.ranges, variables, parts, self.time, self.dt, self.varying)

    def frozen(self, point: Array) -> LoopModel | None:
        """Return the loop at one point, with the function's floats taken as exact."""
        if (parts := self.parts(point)) is None:
            return None
        variables = Variables(len(self.names))
        flow, law, rest = map(variables.matrix, parts[:3])
        return self._model(variables, Parts(flow, law, rest, parts.states))

    def traced(self) -> LoopModel:
        """Raise `NotRational` with the cause, if the function cannot be run on rational functions."""
        variables = Variables(len(self.names))
        given = self._lows | {name: variables.variable(k) for k, name in enumerate(self.names)}
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                found = traceable(self._function)(**given)
            plant = closing.read_plant(found, variables.matrix, is_closed=self._controller is None)
            law = closing.read_law(self._controller, plant.inputs, variables.matrix)
            model = self._model(variables, closing.closed(plant, law, *self._signals, variables.matrix))
        except (NotRational, SolverError):
            raise
        except Exception as error:
            raise NotRational(f"it raised {type(error).__name__}: {error}") from None
        self._require_agreement(model)
        return model

    def _require_agreement(self, model: LoopModel) -> None:
        """Code may catch the error of a comparison, or ask for a type, and so take another way than with floats."""
        count = len(self.names)
        positions = [np.ones(count), -np.ones(count), *np.random.default_rng(0).uniform(-1, 1, (_TRIALS, count))]
        pairs = []
        for point in map(self.point, positions):
            if (parts := self.parts(point)) is not None:
                values = model.variables.at(point.tolist())
                try:
                    exact = [float(entry.at(values)) for part in model.parts[:3] for entry in part.flat]
                except ZeroDivisionError:
                    continue
                pairs.append((np.array(exact), np.concatenate(parts[:3], axis=None)))
        if pairs and [part.shape for part in model.parts[:3]] == self._shapes:
            traced, plain = np.array(pairs).transpose(1, 0, 2)
            size = np.abs(plain).max(axis=0)
            if (np.abs(traced - plain) <= _AGREEMENT * size + 1e-14 * size.max()).all():
                return
        raise NotRational("it gives other values for exact numbers than for floats")


def _time_of(plant: Any, controller: Any, discrete: bool) -> tuple[Time, float, bool]:
    """Return the kind of loop, the time of one step, and whether that is known."""
    periods = {}
    for name, item in (("plant", plant), ("controller", controller)):
        if is_control(item) or isinstance(item, LinearSystem):
            periods[name] = item.dt
    if discrete and periods.get("plant") == 0 and periods["plant"] is not None:
        raise InputError("plant returns a system in continuous time, so leave out discrete=True")
    is_discrete = discrete or bool(periods.get("plant"))
    known = {float(period) for period in periods.values() if period and period is not True}
    if len(known) > 1 and not np.isclose(min(known), max(known), rtol=1e-9, atol=0):
        raise InputError(f"the plant and the controller have different sampling times: {sorted(known)}")
    if is_discrete:
        if periods.get("controller") == 0 and _has_dynamics(controller):
            raise InputError("controller is in continuous time, and the plant in discrete time; use control.c2d")
        return "discrete", min(known, default=1.0), bool(known)
    if periods.get("controller") is True:
        raise InputError("a sampled controller on a continuous plant needs its sampling time: give it a dt in seconds")
    return ("sampled", min(known), True) if known else ("continuous", 1.0, True)


def _has_dynamics(controller: Any) -> bool:
    if hasattr(controller, "A"):
        return bool(controller.A.size)
    return any(len(part) > 1 for rows in (controller.num, controller.den) for row in rows for part in row)
