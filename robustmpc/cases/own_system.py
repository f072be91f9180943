"""Cases that hold the user's own matrices."""

from functools import cached_property
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError
from lmi.formulations.data import Vertex
from robustmpc.cases.base import Case, Disturbance, Section, Simulation, TerminalKeys, Value, range_and_schedule
from robustmpc.controllers.qp.chains import MAX_ROWS
from robustmpc.controllers.qp.controller import QPMPC
from robustmpc.controllers.robust.controller import RobustMPC
from robustmpc.controllers.robust.table import EllipsoidTable
from robustmpc.controllers.tube.controller import TubeMPC
from robustmpc.problem.limits import Constraint
from robustmpc.studies.experiments.own_system import Setting, SystemExperiment
from robustmpc.systems import arguments, sampling
from robustmpc.systems.base import System
from robustmpc.systems.enclosure import Enclosure, enclosing
from robustmpc.systems.invariant import MAX_FACES
from robustmpc.systems.models import (
    MAX_VERTICES,
    Channel,
    LinearSystem,
    NormBoundedSystem,
    PolytopicSystem,
    TimeVaryingSystem,
    polytope_of,
)


class VertexKeys(Section):
    A: Value = None
    B: Value = None
    Bw: Value = None


class ChannelKeys(Section):
    H: Value
    Cx: Value = None
    Cu: Value = None
    Cw: Value = None


class SystemKeys(VertexKeys):
    """A, B and Bw serve every vertex that lacks its own. A stack of matrices gives one to each vertex."""

    vertices: list[VertexKeys] = []
    channels: list[ChannelKeys] = []
    dt: Value = None
    continuous: bool = False
    delay: int | list[int] = 0
    state_names: list[str] | None = None
    input_names: list[str] | None = None

    def listed(self) -> list[tuple[Any, ...]]:
        shared = {
            n: arguments.array(n, value) for n, value in self if n in VertexKeys.model_fields and value is not None
        }
        if (A := shared.get("A")) is not None and A.ndim == 3 and A.shape[0] == A.shape[1] != A.shape[2]:
            raise InputError(f"system: A has shape {A.shape}; stack its matrices along the first axis, with np.stack")
        counts = {len(value) for value in shared.values() if value.ndim == 3} | {len(self.vertices)} - {0}
        if len(counts) > 1:
            raise InputError(f"system: the stacks of matrices and the vertices differ in number: {sorted(counts)}")
        listed = []
        for j in range(counts.pop() if counts else 1):
            given = {name: value[j] if value.ndim == 3 else value for name, value in shared.items()}
            given |= {name: value for name, value in (self.vertices[j] if self.vertices else ()) if value is not None}
            for name in {"A", "B"} - given.keys():
                raise InputError(f"system: {name} is missing" + (f" at vertices[{j}]" if self.vertices else ""))
            listed.append((given["A"], given["B"], given.get("Bw")))
        return listed

    def sampled(self, *, mixed: bool) -> Enclosure:
        """Return the vertices in discrete time. If they are `mixed`, so is the continuous plant."""
        if not self.continuous:
            return Enclosure(self.listed())
        if self.dt is None or self.channels:
            raise InputError("system.continuous needs dt, and matrices or vertices without channels")
        vertices, dt = PolytopicSystem(self.listed()).vertices, arguments.number("dt", self.dt)
        if not mixed or len(vertices) == 1:
            return Enclosure([sampling.held(vertex, dt) for vertex in vertices])

        def mixture(weights: Array) -> Vertex:
            return sampling.held(Vertex(*(np.tensordot(weights, part, 1) for part in zip(*vertices, strict=True))), dt)

        return enclosing(mixture, sampling.mixture_points(len(vertices)), MAX_VERTICES)

    def finished(self, system: System) -> System:
        return system.labelled(self.state_names, self.input_names, self.dt).delayed(self.delay)


class StageKeys(SystemKeys):
    """In a QP case, the vertices are the stages of a time-varying system."""

    preview: bool = True


class RateKeys(Section):
    rate_bounds: Value = None
    rate_weight: Value = None


class DisturbanceKeys(Section):
    w_bounds: Value = None
    w_norm: Value = None


class RobustKeys(RateKeys, DisturbanceKeys):
    Q: Value
    R: Value
    gamma: Value = None
    u_bounds: Value = None
    u_norm: Value = None
    x_bounds: Value = None
    output: Value = None
    y_bounds: Value = None
    y_norm: Value = None
    set_point: Value = None
    performance_output: Value = None
    lyapunov: str = "common"
    solver: str = "structured"
    time_limit: Value = None
    horizon: int = 5
    performance_input: Value = None
    free_move: bool = False
    offset_free: Value = False
    tracked: Value = None
    integral_time: Value = None


class ConstraintKeys(Section):
    x: Value = None
    u: Value = None
    x_next: Value = None
    lower: Value = None
    upper: Value = None
    name: str = "constraint"


class QPKeys(TerminalKeys, RateKeys):
    Q: Value
    R: Value
    horizon: int
    u_bounds: Value = None
    x_bounds: Value = None
    difference_weight: Value = None
    difference_bounds: Value = None
    constraints: list[ConstraintKeys] = []
    first_difference: bool = True
    cost_on: str = "current"
    soft: bool = False
    set_point: Value = None
    max_faces: int = MAX_FACES
    time_limit: Value = None
    tracked: Value = None
    offset_free: Value = False
    measured: Value = None
    control_horizon: int | None = None


class TubeKeys(RateKeys, DisturbanceKeys):
    Q: Value
    R: Value
    horizon: int
    u_bounds: Value = None
    x_bounds: Value = None
    constraints: list[ConstraintKeys] = []
    set_point: Value = None
    gain: Value = None
    output: Value = None
    noise_bounds: Value = None
    estimate_bounds: Value = None
    observer: Value = None
    max_faces: int = MAX_ROWS
    time_limit: Value = None
    tracked: Value = None
    offset_free: Value = False
    measured: Value = None


class UniformSimulation(Simulation):
    disturbance: Disturbance = [0.0, 0.0]


class SetPointSimulation(UniformSimulation):
    set_points: Value = None


class TargetSimulation(SetPointSimulation):
    reference: Value = None


class _MatrixCase(Case):
    system: SystemKeys
    controller: RobustKeys | QPKeys | TubeKeys
    simulation: UniformSimulation = UniformSimulation()

    @property
    def n_x(self) -> int:
        return PolytopicSystem(self.system.listed()[:1]).n_x

    def named_states(self) -> list[str] | None:
        return self.system.state_names

    def _verified_state(self) -> Array | None:
        return None if self.state is None else self.initial_state()

    def _default_state(self) -> Array:
        raise InputError("state is missing: give it in the case file, above its first [section], or with --state")

    def input_names(self) -> list[tuple[str, str]] | None:
        return [(name, "") for name in self.system.input_names or ()] or None

    def _plain(self) -> RobustMPC | QPMPC | None:
        """Return the controller with no allowance for the disturbance, if it makes one."""
        return None

    def experiment(self, table: EllipsoidTable | None = None) -> SystemExperiment:
        mpc, keys, plain = self.build(), self.simulation, self._plain()
        if np.any(keys.disturbance) and not mpc.system.n_w:
            raise InputError("simulation.disturbance needs the matrix Bw in [system]")
        given, replayed = range_and_schedule(keys.disturbance, keys.steps, mpc.system.n_w)
        ends = given if plain is None or "disturbance" in keys.model_fields_set else None
        targets = keys.pick(without=tuple(UniformSimulation.model_fields))
        setting = Setting(self.initial_state(), keys.steps, ends, self.controller.horizon, table, plain, **targets)
        return SystemExperiment(mpc, setting._replace(replayed=replayed))

    @cached_property
    def _system(self) -> System:
        sampled = self.system.sampled(mixed=True)
        listed, channels = sampled.vertices, [Channel(**keys.pick()) for keys in self.system.channels]
        if channels and len(listed) > 1:
            raise InputError("system: give vertices or channels, not both")
        A, B, Bw = listed[0]
        system: System = LinearSystem(A, B, Bw) if len(listed) == 1 else polytope_of(sampled)
        return self.system.finished(NormBoundedSystem(A, B, channels, Bw) if channels else system)

    def _known_system(self, preview: bool = True) -> System:
        if self.system.channels:
            raise InputError("system.channels needs model = 'robust' or 'tube'")
        stages = self.system.sampled(mixed=False).vertices
        return self.system.finished(
            LinearSystem(*stages[0]) if len(stages) == 1 else TimeVaryingSystem(stages, preview=preview)
        )


def _with_constraints(keys: QPKeys | TubeKeys, *without: str) -> dict[str, Any]:
    return keys.pick(without=without) | {"constraints": [Constraint(**own.pick()) for own in keys.constraints]}


class RobustCase(_MatrixCase):
    controller: RobustKeys
    simulation: SetPointSimulation = SetPointSimulation()

    def build(self) -> RobustMPC:
        system, keys = self.robust_arguments()
        return RobustMPC(system, **keys)

    def robust_arguments(self) -> tuple[System, dict[str, Any]]:
        return self._system, self.controller.pick(without=("horizon",))

    def _plain(self) -> RobustMPC | None:
        if self.controller.w_bounds is None and self.controller.w_norm is None:
            return None
        return RobustMPC(self._system, **self.controller.pick(without=("horizon", *DisturbanceKeys.model_fields)))


class QPCase(_MatrixCase):
    system: StageKeys
    controller: QPKeys
    simulation: TargetSimulation = TargetSimulation()

    def build(self) -> QPMPC:
        return QPMPC(self._known_system(self.system.preview), **_with_constraints(self.controller))


class TubeCase(_MatrixCase):
    controller: TubeKeys
    simulation: TargetSimulation = TargetSimulation()

    def build(self) -> TubeMPC:
        return TubeMPC(self._system, **_with_constraints(self.controller))

    def _plain(self) -> QPMPC:
        """It knows the mean plant and the true state. Its limits are soft, since it is bound to break them."""
        keys = _with_constraints(
            self.controller, "measured", *(name for name in TubeKeys.model_fields if name not in QPKeys.model_fields)
        )
        plants = self.system.sampled(mixed=False).vertices
        system = self.system.finished(LinearSystem(*(np.mean(part, axis=0) for part in zip(*plants, strict=True))))
        return QPMPC(system, terminal_cost="auto", soft=True, **keys)
