"""How a command runs the solvers' stages: from the cache on disk, and watched."""

import ctypes
import functools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from jaxbtd._runtime.ahead import Program, RunningAhead
from jaxbtd._runtime.cache import StageCache
from jaxbtd._runtime.staging import Stage, running_with

_HUGE = 2**23

_cache_in_use: ContextVar[StageCache | None] = ContextVar("cache", default=None)
# JAX's cache belongs to the process. One caller turns it off and on, or a second would leave it off.
_switching = threading.Lock()


@functools.cache
def _memory_releaser() -> Callable[[int], Any]:
    """glibc keeps what the compiler and each stage have freed, which can double a large job's peak."""
    try:
        return ctypes.CDLL("libc.so.6").malloc_trim
    except (OSError, AttributeError):
        return lambda _: None


def _run(stage: Stage, args: tuple, brief: bool = False) -> Any:
    if max((getattr(leaf, "size", 0) for leaf in jax.tree.leaves(args)), default=0) > _HUGE:
        _memory_releaser()(0)
    cache = _cache_in_use.get()
    return cache.program(stage, args, brief).call(*args) if cache else stage.run(args, brief)


def _switch_jax_cache(on: bool) -> None:
    jax.config.update("jax_enable_compilation_cache", on)
    reset_cache()  # JAX reads the setting only once


@contextmanager
def stages_from(folder: Path | None) -> Iterator[None]:
    """Take every stage in this block from the cache in `folder`, if there is one, and none from JAX's.

    JAX's neither checks who wrote an entry nor replaces a damaged one, and code that it has loaded cannot
    be stored again: the copy lacks its kernels.
    """
    with ExitStack() as undo:
        if jax.config.values["jax_enable_compilation_cache"] and _switching.acquire(blocking=False):
            undo.callback(_switching.release)
            undo.callback(_switch_jax_cache, True)
            _switch_jax_cache(False)
        workers = ThreadPoolExecutor(2)
        undo.callback(workers.shutdown, cancel_futures=True)
        undo.callback(_cache_in_use.reset, _cache_in_use.set(StageCache(folder, workers) if folder else None))
        with jax.disable_jit(False), running_with(_run):
            yield


@contextmanager
def watched_stages(watch: Callable[[Stage], None], brief: bool) -> Iterator[None]:
    """Call `watch` before each stage in this block.

    A `brief` fit is mostly a wait for its code. That is not optimized, and the solvers run ahead of it.
    """
    cache = _cache_in_use.get()

    def run(stage: Stage, args: tuple) -> Any:
        watch(stage)
        return _run(stage, args, brief)

    def program(stage: Stage, args: tuple) -> Program:
        assert cache
        watch(stage)
        return cache.program(stage, args, brief)

    with running_with(run, RunningAhead(program) if brief and cache else None):
        yield
