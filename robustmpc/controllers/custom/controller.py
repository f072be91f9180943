"""Robust MPC with the user's own design at each step."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.errors import InfeasibleError, InputError, SolverError
from robustmpc.controllers.custom.certifying import Rejected
from robustmpc.controllers.custom.design import DesignData
from robustmpc.controllers.custom.present import Present
from robustmpc.controllers.custom.steps import OUT_OF_THE_MODEL, Builder, CustomRegulation
from robustmpc.controllers.monitor import Monitor
from robustmpc.controllers.read_only import ReadOnly
from robustmpc.controllers.robust import specification
from robustmpc.controllers.robust.step import Step
from robustmpc.controllers.running import Running
from robustmpc.problem.definition import read_problem
from robustmpc.problem.description import described
from robustmpc.problem.memory import Form
from robustmpc.proofs.report import Condition, Report, of_the_polytope, outcome_of
from robustmpc.systems import arguments
from robustmpc.systems.models import LinearSystem, as_system
from robustmpc.systems.readable import Readable, Rows

#: The search for the largest multiple covers this factor either way, and ends within this share.
_FURTHEST, _BISECTED = 1e9, 4e-3
#: To show an LMI infeasible takes far longer than to solve it. So a trial goes only this share of the way to a failure.
_STRIDE = 0.15


@dataclass(frozen=True)
class _Built:
    """Stands in for `design`, where a builder makes that function."""

    builder: Builder


@dataclass(frozen=True)
class _Always:
    """The builder of a design function that is the same for every set-point."""

    design: Callable[..., Any]

    def __call__(self, _: DesignData) -> Callable[..., Any]:
        return self.design


class CustomMPC(ReadOnly, Readable):
    """A robust MPC whose gain you find, by any means. Each design is checked against the plant, and not your LMIs.

    In a run, the last design stays in force where the new one fails, or has a larger cost bound. So the loop is stable
    and keeps its limits, whatever designs come.

    Parameters
    ----------
    system : LinearSystem, PolytopicSystem, NormBoundedSystem or control.StateSpace
    Q, R : scalar, diagonal or matrix
    design : function
        It takes x, the state's distance from the set-point, and returns a `Design`. Where it finds none, it returns
        None or raises a solver's error. At the set-point itself it is asked about a small state.
    scheduled : bool
        The present plant is known. `design` then takes it as its second argument, a `LinearSystem`.
    u_bounds, u_norm, x_bounds, output, y_bounds, y_norm : optional
        The limits, as for `RobustMPC`.
    rate_bounds, rate_weight : optional
        As for `RobustMPC`. x then includes the last input, and the design gives the change of the input.
    gamma, performance_output, performance_input, set_point, tracked : optional
        As for `RobustMPC`.

    Examples
    --------
    >>> import robustmpc as rm
    >>> system = rm.PolytopicSystem([(0.9, 1), (1.1, 1)])
    >>> mine = rm.CustomMPC(system, 1, 1, lambda x: rm.Design(K=-1, P=2.1), u_bounds=(-2, 2))
    >>> mine.solve([1]).certificate.check().verdict
    'proved'
    """

    #: It sees no reference ahead.
    horizon = None

    def __init__(
        self,
        system: Any,
        Q: Any,
        R: Any,
        design: Any,
        *,
        scheduled: bool = False,
        u_bounds: Any = None,
        gamma: float | str | None = None,
        u_norm: float | None = None,
        x_bounds: Any = None,
        output: Any = None,
        y_bounds: Any = None,
        y_norm: float | None = None,
        set_point: Any = None,
        performance_output: Any = None,
        performance_input: Any = None,
        rate_bounds: Any = None,
        rate_weight: Any = None,
        tracked: Any = None,
    ) -> None:
        self.system = as_system(system)
        self._scheduled = arguments.flag("scheduled", scheduled)
        builder = design.builder if isinstance(design, _Built) else _Always(_design_function(design, self._scheduled))
        self.problem = read_problem(
            self.system,
            Q,
            R,
            u_bounds=u_bounds,
            u_norm=u_norm,
            x_bounds=x_bounds,
            output=output,
            y_bounds=y_bounds,
            y_norm=y_norm,
            rate_bounds=rate_bounds,
            rate_weight=rate_weight,
            tracked=tracked,
            set_point=set_point,
        )
        form = Form(self.system, incremental=self.problem.has_rate)
        spec = specification.specify(
            self.problem, form, performance_output=performance_output, performance_input=performance_input
        )
        self._regulation = CustomRegulation(self.problem, form, spec, gamma, builder, scheduled=self._scheduled)
        self._regulation.function(self._regulation.core)
        self._seal()

    @classmethod
    def from_builder(cls, system: Any, Q: Any, R: Any, builder: Builder, **options: Any) -> "CustomMPC":
        """Return a controller whose design function is built for its problem, as those of `robustmpc.schemes` are.

        Parameters
        ----------
        system, Q, R
            As for `CustomMPC`.
        builder : function
            It takes a `DesignData`, and returns the design function. It is called again for a new set-point, and in
            each copy of the controller.
        **options
            Those of `CustomMPC`.
        """
        if not callable(builder):
            raise InputError(f"builder must be a function, found {arguments.brief(builder)}")
        known = [name for name, own in inspect.signature(cls).parameters.items() if own.kind is own.KEYWORD_ONLY]
        for name in options.keys() - known:
            raise InputError(f"a CustomMPC takes no {name}; its options are {', '.join(known)}")
        return cls(system, Q, R, _Built(builder), **options)

    @property
    def gamma(self) -> float | None:
        """The attenuation level in use, as a number where "auto" was asked for."""
        return self._regulation.gamma

    @property
    def steady_state(self) -> Array:
        """The state that it regulates to."""
        return self._regulation.core.spec.x_centre[: self.system.own_states]

    def solve(
        self, x: Any, *, plant: Any = None, previous: Step | None = None, last_input: Any = None, set_point: Any = None
    ) -> Step:
        """Return the checked step at a state.

        Parameters
        ----------
        x : array_like, shape (n_x,)
        plant : LinearSystem, optional
            The present plant, if the controller is scheduled. It must be within the model.
        previous : Step, optional
            The step before. Its design is kept if the new one fails or has a larger bound, and `fallback` says so.
        last_input, set_point : array_like, optional
            As for `RobustMPC.solve`.

        Returns
        -------
        Step

        Raises
        ------
        SolverError
            If the design fails its check. The message names the condition, the vertex and the margin.
        InputError
            If the design has a wrong shape, or its code raised anything but a solver's error.
        """
        regulation, present = self._regulation, None
        if regulation.schedule is not None:
            present = regulation.schedule.read(plant)
            if not present.is_in_the_model:
                raise InputError(f"plant: {OUT_OF_THE_MODEL}")
        elif plant is not None:
            raise InputError("plant needs a controller with scheduled=True")
        return regulation.step(*regulation.read(x, previous, last_input, set_point), present)

    def start(self) -> Running:
        """Return the controller at rest, ready for a loop of `step` calls.

        Where neither the new design nor the last one holds, as after a large disturbance, it saturates its last gain.

        Returns
        -------
        Running
        """
        takes = ("set_point", "plant") if self._scheduled else ("set_point",)
        return Running(self.problem, self._regulation.form, self._regulation.act, takes, monitor=Monitor(self.problem))

    def largest_multiple(self, x: Any) -> float:
        """Return the largest s for which a design at s·x was found to pass, measured from the set-point.

        A scheduled controller must find one with each vertex as the present plant.

        Parameters
        ----------
        x : array_like, shape (n_x,)
        """
        centre = self._regulation.core.spec.x_centre
        deviation = self._regulation.form.state(x, centre) - centre
        low, high, trial = 0.0, np.inf, 1.0
        while 1 / _FURTHEST < trial < _FURTHEST and high > low * (1 + _BISECTED):
            try:
                self._at_every_plant(centre + trial * deviation)
                low = trial
            except (InfeasibleError, SolverError):
                high = trial
            if high == np.inf:
                trial = 4 * low
            elif low == 0:
                trial = high / 4
            else:
                trial = low * (high / low) ** _STRIDE
        return np.inf if high == np.inf else float(low)

    def verify(self, x0: Any = None, *, steps: int = 20, exact: bool = False) -> Report:
        """Return what `verify_stability` does, given `x0`, `steps` and `exact`."""
        regulation, x = self._regulation, self.problem.initial_state(x0)
        name = "a design is found" if x is None else "feasible at x0"
        try:
            found = self._at_every_plant(
                regulation.core.spec.x_centre if x is None else regulation.form.state(x, regulation.rest)
            )
        except Rejected as error:
            assert error.report is not None
            return error.report
        except (InfeasibleError, SolverError) as error:
            return Report((Condition(name, outcome_of(error), None, x, str(error)),))
        step = max(found, key=lambda own: own.cost_bound)
        report = step.certificate.check(exact=exact)
        conditions = [Condition(name, True, detail="" if x is None else f"the cost bound is {step.cost_bound:.6g}")]
        conditions += report.conditions
        conditions += of_the_polytope(self.system.caveat)
        facts = {"gamma": self.gamma} if x is None else {"gamma": self.gamma, "cost_bound": step.cost_bound}
        return replace(report, conditions=tuple(conditions), facts=facts)

    def _at_every_plant(self, state: Array) -> list[Step]:
        regulation = self._regulation
        plants: list[Present | None] = [None]
        if regulation.schedule is not None:
            plants = [regulation.schedule.read(LinearSystem(*vertex)) for vertex in self.system.vertices]
        return [regulation.step(regulation.core, state, None, present) for present in plants]

    def _summary(self) -> tuple[str, Rows]:
        return "CustomMPC", described(self.problem, gamma=self.gamma, scheduled=self._scheduled)


def _design_function(design: Any, scheduled: bool) -> Callable[..., Any]:
    given = ("x", "plant") if scheduled else ("x",)
    wanted = f"design must be a function of ({', '.join(given)}) that returns a Design"
    if not callable(design):
        raise InputError(f"{wanted}, found {arguments.brief(design)}")
    try:
        inspect.signature(design).bind(*given)
    except TypeError as error:
        raise InputError(f"{wanted}: {error}") from None
    except ValueError:  # compiled functions may have no signature
        pass
    return design
