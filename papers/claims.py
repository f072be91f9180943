"""A published number beside the computed one."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from robustmpc.studies.plots import Figure


@dataclass(frozen=True)
class Claim:
    """A reproduced claim states the tolerance that it must keep. Any other states its reason."""

    name: str
    published: Any
    computed: Any
    status: Literal["reproduced", "differs", "not reproducible"]
    note: str
    drifted: bool = False


@dataclass(frozen=True)
class Findings:
    claims: list[Claim]
    figures: dict[str, Figure] = field(default_factory=dict)


def reproduced(name: str, published: Any, computed: Any, *, within: float = 0.0, share: float = 0.0) -> Claim:
    """Return a claim that must hold to `within`, or to a `share` of the published value."""
    error = np.abs(np.subtract(computed, published, dtype=float))
    note = f"within {share:.0%}" if share else f"within {within:g}" if within else "exactly"
    return Claim(name, published, computed, "reproduced", note, not (error <= within + share * np.abs(published)).all())


def differs(name: str, published: Any, computed: Any, reason: str) -> Claim:
    return Claim(name, published, computed, "differs", reason)


def not_reproducible(name: str, published: Any, computed: Any, missing: str) -> Claim:
    return Claim(name, published, computed, "not reproducible", missing)
