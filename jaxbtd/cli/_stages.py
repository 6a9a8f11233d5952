"""How the command runs the solvers' stages: from its cache, and with their progress on show."""

import contextlib
import ctypes
import functools
import sys
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any

import jax

from jaxbtd._runtime.staging import Stage, running_with
from jaxbtd.cli import _cache
from jaxbtd.cli._ahead import Backlog, types_of

_QUIET_SECONDS = 2.0
_HUGE = 2**23


class _Progress:
    """The running stage on standard error, once a fit has taken a while. A log file gets few updates."""

    def __init__(self) -> None:
        self._started = self._shown = time.monotonic()
        self._label, self._runs, self._width = "", 0, 0

    def show(self, stage: Stage) -> None:
        self._runs = self._runs + 1 if stage.label == self._label else 1
        self._label, now, terminal = stage.label, time.monotonic(), sys.stderr.isatty()
        if now - self._started < _QUIET_SECONDS or now - self._shown < (0 if terminal else _QUIET_SECONDS):
            return
        line = f"[{now - self._started:.0f} s] {stage.label}" + f", round {self._runs}" * (self._runs > 1)
        print(
            f"\r{line:{self._width or 1}}" if terminal else f"{line}\n", end="", file=sys.stderr, flush=True
        )
        self._shown, self._width = now, len(line) * terminal

    def clear(self) -> None:
        if self._width:
            print("\r" + " " * self._width + "\r", end="", file=sys.stderr, flush=True)
        self._width = 0


_cache_in_use: ContextVar[_cache.StageCache | None] = ContextVar("cache", default=None)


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
def cached_stages(arguments: Namespace) -> Iterator[None]:
    """Take every stage in this block from the cache, if there is one that can be trusted."""
    folder = None
    try:
        folder = _cache.cache_folder()
    except PermissionError as refusal:
        if not arguments.quiet:
            print(f"jaxbtd: warning: {refusal}", file=sys.stderr)
    workers = ThreadPoolExecutor(2)
    token = _cache_in_use.set(_cache.StageCache(folder, workers) if folder else None)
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
def shown_stages(arguments: Namespace, brief: bool = False, ahead: bool = False) -> Iterator[None]:
    """Show the progress of the fit in this block.

    A `brief` one is mostly a wait for its code. That is not optimized. If it also runs `ahead`, results
    may be `Awaited`, so it must compute only in stages and on `known` values.
    """
    progress, backlog = _Progress(), Backlog() if ahead else None
    inner = functools.partial(_run_briefly, backlog) if brief else _run

    def run(stage: Stage, args: tuple) -> Any:
        if stage.label and not arguments.quiet:
            progress.show(stage)
        return inner(stage, args)

    try:
        with running_with(run):
            yield
    finally:
        progress.clear()
