"""Metro-line models."""

from robustmpc.metro.loop import LoopLine

__all__ = ["LoopLine"]
