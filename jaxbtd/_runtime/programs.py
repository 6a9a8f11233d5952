"""The compiled programs that a process keeps, which are bounded.

`jax.jit` keeps a program for every shape that it has met. Each holds dozens of memory maps, and Linux ends
a process that has too many. So each shape gets a jitted function of its own here, and its code goes with it.
"""

import functools
import gc
import inspect
import threading
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any

import jax

_CROWDED = 0.75


class Shelf:
    """The programs that were used last.

    It has `room` for a session's worth. A program that is wanted again after it was dropped shows that
    this session is larger, and adds a place, up to `most`. Shapes that never return add none.
    """

    def __init__(self, room: int, most: int) -> None:
        self._room, self._most = room, most
        self._programs: OrderedDict[Hashable, Any] = OrderedDict()
        self._dropped: deque[int] = deque(maxlen=most)
        self._lock = threading.RLock()

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """The program under this key, which is `make()` if there is none."""
        with self._lock:
            if (program := self._programs.get(key)) is not None:
                self._programs.move_to_end(key)
                return program
            if self._room < self._most and hash(key) in self._dropped:
                self._room += 1
            if len(self._programs) >= self._room:
                self._dropped.append(hash(self._programs.popitem(last=False)[0]))
            program = self._programs[key] = make()
        if _share_of_maps_in_use() > _CROWDED:  # by huge programs, or by those that JAX itself keeps
            jax.clear_caches()
            gc.collect()
        return program


_shelf = Shelf(room=320, most=1024)


def _share_of_maps_in_use() -> float:
    try:
        allowed = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / allowed
    except (OSError, ValueError):  # not Linux
        return 0.0


def new_jit(function: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit` of a copy of the function, which shares no code with any other and takes its own with it."""
    return jax.jit(functools.wraps(function)(lambda *args, **kwargs: function(*args, **kwargs)), **options)


def run_kept(name: Hashable, make: Callable[[], Any], args: tuple, kwargs: dict[str, Any]) -> Any:
    """Call the jitted function that is kept under this name for such arguments, or else `make()`."""
    leaves, structure = jax.tree.flatten((args, kwargs))
    types = tuple([(getattr(leaf, "shape", None), getattr(leaf, "dtype", None)) for leaf in leaves])
    # Turning jit off is for debugging the caller's code. A solver would then compile each of its operations.
    with jax.disable_jit(False):
        return _shelf.get((name, structure, types), make)(*args, **kwargs)


def kept_jit(function: Callable[..., Any], static: Sequence[str] = ()) -> Callable[..., Any]:
    """`jax.jit` with the named arguments static, whose programs are kept on the shelf."""
    names = list(inspect.signature(function).parameters) if static else []
    make = functools.partial(new_jit, function, static_argnames=static)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        given = dict(zip(names, args, strict=False)) | kwargs
        return run_kept((function, *map(given.get, static)), make, args, kwargs)

    return call
