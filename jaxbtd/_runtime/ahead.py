"""Going on to a solver's next stages while earlier ones are still being compiled or loaded.

A stage answers at once with stand-ins for its results. The stages run, in order, when a value is asked for.
"""

import functools
import itertools
import math
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from jaxbtd._runtime.programs import kept
from jaxbtd._runtime.staging import Stage, running_with, runs_plainly
from jaxbtd._runtime.tracing import Function

# On more entries, a solver that had to be run again could lose more time than it has gained.
_FEW_ENTRIES = 2**21


class Program(NamedTuple):
    """A stage for one type of arguments. Its code may still be on its way, and a call then waits for it."""

    call: Callable[..., Any]
    result_types: Any


class _Awaited:
    """An array whose type is known, and whose stage may not have run yet.

    It can be passed to a stage, tested, or brought to the host. Any other use raises.
    """

    def __init__(self, like: jax.ShapeDtypeStruct, advance: Callable[[], None]) -> None:
        self.like, self.shape, self.dtype = like, like.shape, like.dtype
        self.ndim, self.size = len(like.shape), math.prod(like.shape)
        self._advance, self.value = advance, None

    def get(self) -> Any:
        while self.value is None:
            self._advance()
        return self.value

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.get(), dtype, copy=copy)

    def __bool__(self) -> bool:
        return bool(self.get())

    def __int__(self) -> int:
        return int(self.get())

    def __float__(self) -> float:
        return float(self.get())

    def __len__(self) -> int:
        return self.shape[0]

    def __eq__(self, other: Any) -> Any:  # the default would answer False
        return self.get() == values_of(other)

    def __ne__(self, other: Any) -> Any:
        return self.get() != values_of(other)


def values_of(tree: Any) -> Any:
    """The pytree without stand-ins."""
    return jax.tree.map(lambda leaf: leaf.get() if isinstance(leaf, _Awaited) else leaf, tree)


class RunningAhead:
    """Runs solvers ahead of their stages, whose code comes from `program(stage, args)`.

    A solver need not know. If it does with a stand-in what only an array can do, it is run again with
    arrays, as it is pure, and finds the code of its first stages ready.
    """

    def __init__(self, program: Callable[[Stage, tuple], Program]) -> None:
        self._program = program
        self._need_arrays: set[Callable[..., Any]] = set()

    def __call__(self, solver: Callable[..., Any], args: tuple) -> Any:
        """`solver(*args)`."""
        if solver not in self._need_arrays:
            try:
                return self._attempt(solver, args)
            except Exception:  # one that the stand-ins did not cause will be raised again
                self._need_arrays.add(solver)
        return solver(*args)

    def _attempt(self, solver: Callable[..., Any], args: tuple) -> Any:
        backlog: deque[tuple[Program, tuple, Any]] = deque()

        def put_off(stage: Stage, args: tuple) -> Any:
            types = jax.tree.map(lambda leaf: leaf.like if isinstance(leaf, _Awaited) else leaf, args)
            program = self._program(stage, types)
            results = jax.tree.map(lambda like: _Awaited(like, run_oldest), program.result_types)
            backlog.append((program, args, results))
            return results

        def run_oldest() -> None:
            program, args, results = backlog.popleft()
            values = program.call(*values_of(args))
            for result, value in zip(jax.tree.leaves(results), jax.tree.leaves(values), strict=True):
                result.value = value

        with running_with(put_off):
            return values_of(solver(*args))


def _compiling(workers: Executor, stage: Stage, types: tuple) -> Program:
    with jax.disable_jit(False):
        lowered = stage.lowered(types)
    code = workers.submit(lowered.compile)

    def call(*args: Any) -> Any:
        code.result()
        return stage.run(args)

    return Program(call, lowered.out_info)


def ahead_at_first(solver: Function) -> Function:
    """On its first call with such arguments, trace a solver's next stages while threads compile the last."""

    @functools.wraps(solver)
    def call(y: Any, *args: Any) -> Any:
        # Code for an array that is bound to a device is not what its type alone would get.
        if not runs_plainly() or y.size > _FEW_ENTRIES or y.committed:
            return solver(y, *args)
        if next(kept(solver, itertools.count, (y, *args), {})):
            return solver(y, *args)
        with (
            ThreadPoolExecutor(2) as workers,
            running_with(Stage.run, RunningAhead(functools.partial(_compiling, workers))),
        ):
            return solver(y, *args)

    return cast(Function, call)
