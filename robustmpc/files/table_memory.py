"""How a saved table's state is made up: the plant's own, then its memory. A table without either leaves this out."""

from typing import Any

import numpy as np

from lmi.errors import InputError
from lmi.formulations.data import Specification
from robustmpc.files import systems
from robustmpc.files.fields import Fields, as_object
from robustmpc.problem.memory import Form
from robustmpc.systems import arguments
from robustmpc.systems.base import delays_of, without_delay


def content(form: Form) -> dict[str, Any]:
    plant, found = form.plant, dict[str, Any]()
    if form.system.n_x > form.own:
        prompt = without_delay(plant)
        found["memory"] = {
            "plant": systems.content(prompt.vertices, prompt.channels),
            "delays": delays_of(plant),
            "incremental": form.incremental,
            "integrated": form.integrated,
        }
    if plant.state_names or plant.input_names or plant.dt is not True:
        found["labels"] = {
            "states": plant.state_names,
            "inputs": plant.input_names,
            "dt": None if plant.dt is True else plant.dt,
        }
    return found


def read(data: Fields, spec: Specification) -> Form:
    """The memory must give the very system that the entries are proved for."""
    memory = as_object(data["memory"], "memory") if "memory" in data else None
    plant = systems.read(as_object(data["system"] if memory is None else memory["plant"], "plant"), spec.n_x + spec.n_u)
    if "labels" in data:
        labels = as_object(data["labels"], "labels")
        plant = plant.labelled(labels["states"], labels["inputs"], labels["dt"])
    if memory is None:
        return Form(plant)
    rows = (
        None if memory["integrated"] is None else arguments.matrix("integrated", memory["integrated"], None, plant.n_x)
    )
    form = Form(
        plant.delayed(memory["delays"]),
        incremental=arguments.flag("incremental", memory["incremental"]),
        integrated=rows,
    )
    own, proved = (_matrices(system) for system in (form.system, spec))
    if len(own) != len(proved) or not all(map(np.array_equal, own, proved)):
        raise InputError("memory does not give the system that the entries are for")
    return form


def _matrices(system: Any) -> list[Any]:
    return [
        *(matrix for vertex in system.vertices for matrix in vertex),
        *(vars(system.channels).values() if system.channels else ()),
    ]
