"""How a command runs the solvers' stages: from the cache on disk, and watched."""

import contextlib
import ctypes
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import jax

from jaxbtd._runtime.ahead import Backlog, types_of
from jaxbtd._runtime.cache import StageCache
from jaxbtd._runtime.staging import Stage, running_with

_HUGE = 2**23

_cache_in_use: ContextVar[StageCache | None] = ContextVar("cache", default=None)


@functools.cache
def _memory_releaser() -> Callable[[int], Any]:
    """glibc keeps what the compiler and each stage have freed, which can double a large job's peak."""
    try:
        return ctypes.CDLL("libc.so.6").malloc_trim
    except (OSError, AttributeError):
        return lambda _: None


def _run(stage: Stage, args: tuple) -> Any:
    cache, effort = _cache_in_use.get(), stage.effort(args)
    program = cache.program(stage, args, effort).call if cache else stage.program(effort)
    if max((getattr(leaf, "size", 0) for leaf in jax.tree.leaves(args)), default=0) > _HUGE:
        _memory_releaser()(0)
    return program(*args)


def _run_briefly(backlog: Backlog | None, stage: Stage, args: tuple) -> Any:
    cache, effort = _cache_in_use.get(), stage.effort(args)._replace(optimize=False)
    if not cache:
        return stage.program(effort)(*args)
    program = cache.program(stage, types_of(args), effort)
    return backlog.add(program.call, args, program.result_types) if backlog else program.call(*args)


@contextlib.contextmanager
def stages_from(folder: Path | None) -> Iterator[None]:
    """Take every stage in this block from the cache in `folder`, if there is one."""
    workers = ThreadPoolExecutor(2)
    token = _cache_in_use.set(StageCache(folder, workers) if folder else None)
    # JAX's own cache neither checks who wrote an entry nor replaces a damaged one.
    was_on = jax.config.values["jax_enable_compilation_cache"]
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        with running_with(_run):
            yield
    finally:
        workers.shutdown(cancel_futures=True)
        jax.config.update("jax_enable_compilation_cache", was_on)
        _cache_in_use.reset(token)


@contextlib.contextmanager
def watched_stages(watch: Callable[[Stage], None], brief: bool, ahead: bool) -> Iterator[None]:
    """Call `watch` before each stage in this block.

    A `brief` fit is mostly a wait for its code. That is not optimized. If it also runs `ahead`, results
    may be `Awaited`, so it must compute only in stages and on `known` values.
    """
    inner = functools.partial(_run_briefly, Backlog() if ahead else None) if brief else _run

    def run(stage: Stage, args: tuple) -> Any:
        watch(stage)
        return inner(stage, args)

    with running_with(run):
        yield
