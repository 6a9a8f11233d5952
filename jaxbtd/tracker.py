"""Follow the blocks and their ranks, up as well as down, on a stream of slices."""

from jaxbtd._tracker.entry import grow, init, scan, start, step
from jaxbtd._tracker.state import Info, State

__all__ = ["Info", "State", "grow", "init", "scan", "start", "step"]
