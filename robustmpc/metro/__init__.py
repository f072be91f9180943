"""Metro-line models. Each builds systems and limits; the controllers and checks are those of `robustmpc`."""

from robustmpc.metro.headway import HeadwayLine
from robustmpc.metro.loop import LoopLine
from robustmpc.metro.open_line import OpenLine
from robustmpc.metro.segments import SegmentLine
from robustmpc.metro.two_way import Direction, TwoWayLine

__all__ = ["Direction", "HeadwayLine", "LoopLine", "OpenLine", "SegmentLine", "TwoWayLine"]
