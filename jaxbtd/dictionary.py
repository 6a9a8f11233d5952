"""Learn many low-rank atoms from a stream, of which each slice uses a few."""

from jaxbtd._dictionary.entry import encode, init, scan, step
from jaxbtd._dictionary.state import Info, State

__all__ = ["Info", "State", "encode", "init", "scan", "step"]
