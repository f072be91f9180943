"""The C kernel, and what its programs share. It is absent where the package was installed with no compiler."""

import os
from abc import abstractmethod
from importlib import import_module
from typing import Any

import numpy as np

from lmi.solvers.path import Program, Standing

#: The most stacks of inequalities whose arrays the kernel can borrow at once.
MOST_STACKS = 24


def _load() -> Any:
    try:
        return None if os.environ.get("ROBUSTMPC_NO_KERNEL") else import_module("lmi.solvers._kernel")
    except ImportError:
        return None


KERNEL = _load()


class Compiled(Program):
    """A program whose steps the kernel takes, in place on the arrays of its NumPy form. It has no log det."""

    _standing: Standing | None = None

    @abstractmethod
    def _iterate(self, floor: float, cones: tuple[Any, ...]) -> Any:
        """Call the kernel, which takes no step if the floor is negative."""

    def standing(self, best_bound: float) -> Standing:
        if self._standing is None:
            self.step(-1.0)
        assert self._standing is not None
        return self._standing

    def step(self, floor: float) -> tuple[float, float]:
        well, lengths, (linear, *rest) = self._iterate(floor, tuple([(cone.G, cone.lam) for cone in self.cones]))
        if not well:
            raise np.linalg.LinAlgError("the kernel found no step")
        self._standing = Standing(linear, linear, *rest)
        return lengths
