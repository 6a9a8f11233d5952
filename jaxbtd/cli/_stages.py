"""What the command says of the solvers' stages: their progress, and a cache that it will not use."""

import contextlib
import sys
import time
from argparse import Namespace
from collections.abc import Iterator

from jaxbtd._runtime import cache
from jaxbtd._runtime.running import stages_from, watched_stages
from jaxbtd._runtime.staging import Stage

_QUIET_SECONDS = 2.0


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


def cached_stages(arguments: Namespace) -> contextlib.AbstractContextManager[None]:
    """Take every stage in this block from the cache, if there is one that can be trusted."""
    try:
        return stages_from(cache.cache_folder())
    except PermissionError as refusal:
        if not arguments.quiet:
            print(f"jaxbtd: warning: {refusal}", file=sys.stderr)
        return stages_from(None)


@contextlib.contextmanager
def shown_stages(arguments: Namespace, brief: bool = False) -> Iterator[None]:
    """Show the progress of the fit in this block. A `brief` one is mostly a wait for its code."""
    progress = _Progress()

    def show(stage: Stage) -> None:
        if stage.label and not arguments.quiet:
            progress.show(stage)

    try:
        with watched_stages(show, brief):
            yield
    finally:
        progress.clear()
