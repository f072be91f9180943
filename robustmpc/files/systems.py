"""An uncertain system, as certificate files hold it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lmi.errors import InputError
from lmi.formulations.data import Channels, Vertex
from robustmpc.files.fields import Fields, objects
from robustmpc.systems import arguments
from robustmpc.systems.base import System
from robustmpc.systems.models import NormBoundedSystem, PolytopicSystem


def content(vertices: Sequence[Vertex], channels: Channels | None) -> dict[str, Any]:
    listed = []
    if (c := channels) is not None:
        p, q = np.cumsum(c.p_sizes)[:-1], np.cumsum(c.q_sizes)[:-1]
        parts = zip(np.hsplit(c.H, p), *(np.vsplit(C, q) for C in (c.Cx, c.Cu, c.Cw)), strict=True)
        listed = [{"H": H, "Cx": Cx, "Cu": Cu, "Cw": Cw if Cw.size else None} for H, Cx, Cu, Cw in parts]
    return {"vertices": [{"A": A, "B": B, "Bw": Bw if Bw.size else None} for A, B, Bw in vertices], "channels": listed}


def read(described: Fields, most_states: int) -> System:
    system = PolytopicSystem([(v["A"], v["B"], v["Bw"]) for v in objects(described, "vertices")])
    arguments.count("the number of states", system.n_x, 1, most_states)
    arguments.count("the number of inputs", system.n_u, 1, most_states)
    if not (channels := [(c["H"], c["Cx"], c["Cu"], c["Cw"]) for c in objects(described, "channels")]):
        return system
    if len(system.vertices) > 1:
        raise InputError("a system with channels must have one vertex")
    A, B, Bw = system.vertices[0]
    return NormBoundedSystem(A, B, channels, Bw)
