"""Cases that hold the user's own matrices."""

from typing import Any

from lmi.arrays import Array
from lmi.errors import InputError
from robustmpc.cases.base import Case, Range, Section, Simulation, TerminalKeys, Value
from robustmpc.controllers.qp.controller import QPMPC
from robustmpc.controllers.qp.stage import Constraint
from robustmpc.controllers.robust.controller import RobustMPC
from robustmpc.controllers.robust.table import EllipsoidTable
from robustmpc.studies.experiments.own_system import SystemExperiment
from robustmpc.systems import arguments
from robustmpc.systems.models import (
    Channel,
    LinearSystem,
    NormBoundedSystem,
    PolytopicSystem,
    System,
    TimeVaryingSystem,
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

    def listed(self) -> list[tuple[Any, ...]]:
        shared = {
            n: arguments.array(n, value) for n, value in self if n in VertexKeys.model_fields and value is not None
        }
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


class StageKeys(SystemKeys):
    """In a QP case, the vertices are the stages of a time-varying system."""

    preview: bool = True


class RobustKeys(Section):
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


class ConstraintKeys(Section):
    x: Value = None
    u: Value = None
    x_next: Value = None
    lower: Value = None
    upper: Value = None
    name: str = "constraint"


class QPKeys(TerminalKeys):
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


class UniformSimulation(Simulation):
    disturbance: Range = [0.0, 0.0]


class _MatrixCase(Case):
    system: SystemKeys
    controller: RobustKeys | QPKeys
    simulation: UniformSimulation = UniformSimulation()

    @property
    def n_x(self) -> int:
        return PolytopicSystem(self.system.listed()).n_x

    def _verified_state(self) -> Array | None:
        return None if self.state is None else self.initial_state()

    def _default_state(self) -> Array:
        raise InputError("state is missing: give it in the case file, above its first [section], or with --state")

    def experiment(self, table: EllipsoidTable | None = None) -> SystemExperiment:
        low, high = self.simulation.disturbance
        mpc = self.build()
        if (low or high) and not mpc.system.n_w:
            raise InputError("simulation.disturbance needs the matrix Bw in [system]")
        return SystemExperiment(
            mpc, self.initial_state(), self.simulation.steps, (low, high), self.controller.horizon, table
        )


class RobustCase(_MatrixCase):
    controller: RobustKeys

    def build(self) -> RobustMPC:
        listed, channels = self.system.listed(), [Channel(**keys.pick()) for keys in self.system.channels]
        if channels and len(listed) > 1:
            raise InputError("system: give vertices or channels, not both")
        A, B, Bw = listed[0]
        system: System = LinearSystem(A, B, Bw) if len(listed) == 1 else PolytopicSystem(listed)
        system = NormBoundedSystem(A, B, channels, Bw) if channels else system
        return RobustMPC(system, **self.controller.pick(without=("horizon",)))


class QPCase(_MatrixCase):
    system: StageKeys
    controller: QPKeys

    def build(self) -> QPMPC:
        if self.system.channels:
            raise InputError("system.channels needs model = 'robust'")
        listed = self.system.listed()
        system = (
            LinearSystem(*listed[0]) if len(listed) == 1 else TimeVaryingSystem(listed, preview=self.system.preview)
        )
        constraints = [Constraint(**keys.pick()) for keys in self.controller.constraints]
        return QPMPC(system, constraints=constraints, **self.controller.pick(without=("constraints",)))
