"""Solvers as lists of stages, from one source for direct and for traced calls.

In a direct call each stage is a program of its own, and Python runs the list. So only the stages that
the data calls for are compiled, and all solvers share them. Under jit or vmap the list is one program.
"""

import dataclasses
import functools
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, cast

import jax
from jax.tree_util import Partial

from jaxbtd._runtime.programs import kept, kept_jit, new_jit, run_kept
from jaxbtd._runtime.sharding import gathered, is_sharded, with_automatic_sharding
from jaxbtd._runtime.threads import one_blas_thread
from jaxbtd._runtime.tracing import Function, is_direct, precise

__all__ = ["Effort", "Stage", "gathered", "running_with", "solver", "stage"]

_LARGE = 2**17


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    value: Any


def _pack(value: Any) -> Any:
    static = isinstance(value, int) or (callable(value) and not isinstance(value, Partial))
    return _Static(value) if static else value


def _unpack(value: Any) -> Any:
    return value.value if isinstance(value, _Static) else value


class Effort(NamedTuple):
    """How much care XLA is to take over a stage."""

    optimize: bool
    """Without it the wait is a third, and the speed half."""
    large: bool
    """Some argument is large, so threads share its loops and sums are taken as trees, at a longer wait."""


def _compiler_options(effort: Effort) -> dict[str, Any]:
    """What shortens the wait for XLA on a CPU, or the run."""
    if jax.default_backend() != "cpu":
        return {}
    # Higher levels give no faster code here.
    options: dict[str, Any] = {"xla_backend_optimization_level": int(effort.optimize)}
    if jax.__version_info__ < (0, 11):  # its older emitters compile in half the time, to code as good
        options["xla_cpu_use_fusion_emitters"] = False
    if effort.large and jax.__version_info__[:2] == (0, 10):  # Eigen is quicker than YNNPACK at thin products
        options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_REDUCE"
    if not effort.optimize:
        options |= {"xla_llvm_disable_expensive_passes": True, "xla_cpu_parallel_codegen_split_count": 1}
    if not effort.large:
        options["xla_disable_hlo_passes"] = "tree_reduction_rewriter,cpu-parallel-task-assigner"
    # What the user has set in XLA_FLAGS stands.
    return {name: value for name, value in options.items() if name not in os.environ.get("XLA_FLAGS", "")}


@dataclasses.dataclass(frozen=True, eq=False)
class Stage:
    """A pure function that is compiled by itself in a direct call."""

    function: Callable[..., Any]
    label: str
    """What it does, for whoever is waiting. Empty for a small step between others."""
    hot: bool
    """It is worth optimizing however small its arrays: it loops, or every K shares it."""

    def effort(self, args: tuple, brief: bool) -> Effort:
        """On small arguments, or in a `brief` job, the optimizer would take longer than all the runs."""
        large = any(getattr(leaf, "size", 1) >= _LARGE for leaf in jax.tree.leaves(args))
        return Effort((self.hot or large) and not brief, large)

    def jitted(self, effort: Effort) -> Any:
        """A new jitted function for direct calls."""
        return new_jit(self.function, compiler_options=_compiler_options(effort))

    def lowered(self, args: tuple) -> jax.stages.Lowered:
        """The program that `run` takes for arguments of these types. Compiling it serves `run` too."""
        return kept((self, False), lambda: self.jitted(self.effort(args, False)), args, {}).lower(*args)

    def run(self, args: tuple, brief: bool = False) -> Any:
        """The function of concrete arguments."""
        return run_kept((self, brief), lambda: self.jitted(self.effort(args, brief)), args, {})


Runner = Callable[[Stage, tuple], Any]
Driver = Callable[[Callable[..., Any], tuple], Any]
_runner: ContextVar[Runner] = ContextVar("runner", default=Stage.run)
_driver: ContextVar[Driver | None] = ContextVar("driver", default=None)


@contextmanager
def running_with(runner: Runner, driver: Driver | None = None) -> Iterator[None]:
    """In this block's direct calls, `runner(stage, args)` runs each stage, and `driver` each solver."""
    runner_before, driver_before = _runner.set(runner), _driver.set(driver)
    try:
        yield
    finally:
        _runner.reset(runner_before)
        _driver.reset(driver_before)


def runs_plainly() -> bool:
    """Whether this is a direct call outside `running_with`."""
    return is_direct() and _runner.get() is Stage.run


def stage(label: str = "", hot: bool = False) -> Callable[[Function], Function]:
    """Make a function of positional arguments a stage. Python integers and plain functions are static."""

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def unpacked(*args: Any) -> Any:
            return precise(function)(*map(_unpack, args))

        own, nested = Stage(unpacked, label, hot), jax.jit(unpacked)

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            args = tuple(map(_pack, args))
            return _runner.get()(own, args) if is_direct() else nested(*args)

        return cast(Function, call)

    return decorate


def solver(function: Function) -> Function:
    """Make a list of stages an entry point. Sharded data gets one program, as under jit."""
    whole = kept_jit(precise(function))

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if not is_direct():
            return with_automatic_sharding(whole, args[0])(*args)
        with one_blas_thread():
            if is_sharded(args[0]):
                return jax.block_until_ready(with_automatic_sharding(whole, args[0])(*args))
            driver = _driver.get()
            return jax.block_until_ready(driver(function, args) if driver else function(*args))

    return cast(Function, call)
