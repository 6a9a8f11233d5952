"""The tracker's step, and the loop over slices that repeats it."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbtd._runtime.staging import solver, stage
from jaxbtd._runtime.tracing import is_direct, scalar, when
from jaxbtd._solver.problem import Units, units_of
from jaxbtd._tracker.narrow import can_narrow, narrowed, widened
from jaxbtd._tracker.observe import observe
from jaxbtd._tracker.refit import refit
from jaxbtd._tracker.refresh import refresh
from jaxbtd._tracker.state import Info, Internals, State, TrackerOptions, as_state, skipped_rows

# A direct call takes its slices in runs of about this many entries, so one program serves every K.
_RUN_ENTRIES, SHORTEST_RUN, _LONGEST_RUN = 2**19, 25, 256

Given = tuple[Array, Array | None]
"""The values, and the mask if there is one."""
Slice = tuple[Array, Array | None, Units]


def _with_units(run: Given, options: TrackerOptions) -> Slice:
    """Slices along axis 0, measured all at once, which costs far less than one at a time."""
    return *run, jax.vmap(lambda y, mask: units_of(y, mask, options.robust))(*run)


def _due(inner: Internals) -> Array:
    return inner.watch.pending >= inner.plan.due


def _routine(inner: Internals, given: Slice, real: Array, options: TrackerOptions) -> tuple[Internals, Info]:
    inner = when(real & _due(inner), lambda inner: refresh(inner, options), inner)
    inner, info = observe(inner, *given, real, options)
    return inner._replace(seen=inner.seen + real), info


def _step(inner: Internals, given: Slice, real: Array, options: TrackerOptions) -> tuple[Internals, Info]:
    """One slice: refit if a change calls for it, refresh if it is time, and observe.

    Work that is due comes first, so that the slice's c goes with the state's factors.
    """
    inner = when(real & _due(inner) & inner.plan.refit, lambda inner: refit(inner, options), inner)
    return _routine(inner, given, real, options)


@solver
def follow(
    y: Array, mask: Array | None, count: Any, state: State, asked: TrackerOptions
) -> tuple[State, Info]:
    """The state after the first `count` slices of y (I, J, K), and the trace of all K."""
    inner, options = _ready_for(state, mask, asked)
    if is_direct():
        inner, trace = _follow_in_runs(inner, (y, mask), int(count), options)
    else:
        run = jax.tree.map(lambda x: jnp.moveaxis(x, 2, 0), (y, mask))
        slices = _with_units(run, options), jnp.arange(y.shape[2]) < count
        inner, trace = lax.scan(lambda inner, x: _step(inner, *x, options), inner, slices)
    return as_state(inner, dataclasses.replace(options, save=())), trace


def _ready_for(state: State, mask: Array | None, options: TrackerOptions) -> tuple[Internals, TrackerOptions]:
    """The first mask that a tracker meets makes it a masked one."""
    inner = state.internals
    if mask is None or options.masked:
        return inner, options
    if not options.weighted:
        observed: Any = np.ones(inner.pending.slices.shape, bool)
        inner = inner._replace(pending=inner.pending._replace(observed=observed))
    return inner, dataclasses.replace(options, masked=True)


def _follow_in_runs(
    inner: Internals, given: Given, count: int, options: TrackerOptions
) -> tuple[Internals, Info]:
    """`_step` with its refit outside the compiled loop, where it shares the stages of `decompose`."""
    rows, cols, slices = given[0].shape
    length = 1 if slices == 1 else int(np.clip(_RUN_ENTRIES // (rows * cols), SHORTEST_RUN, _LONGEST_RUN))
    pieces, slots, whole = [], options.max_blocks, inner
    inner = narrowed(whole) if can_narrow(whole) else whole

    def restored() -> Internals:
        return inner if len(inner.blocks.ranks) == slots else widened(inner, whole)

    def rows_of(trace: Info, taken: slice) -> Info:
        trace = jax.tree.map(lambda rows: np.asarray(rows)[taken], trace)
        if trace.c.shape[1] == slots:
            return trace
        padding = (0, 0), (0, slots - trace.c.shape[1])
        return trace._replace(**{name: np.pad(getattr(trace, name), padding) for name in ("c", "ranks")})

    @functools.lru_cache(maxsize=1)
    def run_from(first: int) -> Given:
        y, mask = given
        return _cut(y, first, length, whole.blocks.a.dtype), None if mask is None else _cut(
            mask, first, length, bool
        )

    for first in range(0, slices, length):
        run = run_from(first)
        end = min(length, slices - first)
        start, stop = 0, min(end, count - first)
        while True:
            inner, trace, reached = _until_refit(inner, run, scalar(start), scalar(stop), options)
            if first + length < slices:
                run_from(first + length)  # while the device works
            if int(reached) >= stop:
                break
            pieces.append(rows_of(trace, slice(start, int(reached))))
            whole, start = refit(restored(), dataclasses.replace(options, save=())), int(reached)
            inner = narrowed(whole) if can_narrow(whole) else whole
        if not pieces and trace.c.shape == (slices, slots):  # as in `step`, there is nothing to join
            return inner, trace
        pieces.append(rows_of(trace, slice(start, end)))
    whole_trace = jax.tree.map(lambda *parts: np.concatenate(parts) if parts[1:] else parts[0], *pieces)
    return restored(), jax.device_put(whole_trace)


def _cut(x: Any, first: int, length: int, dtype: Any) -> Array:
    """`length` slices from `first` on, along axis 0. Those beyond the end mean nothing."""
    if isinstance(x, Array):
        return _cut_on_device(x, scalar(first), length)
    # Frames that lie one after another in memory are not transposed there and back.
    run, part = np.zeros((length, *x.shape[:2]), dtype), np.moveaxis(x[:, :, first : first + length], 2, 0)
    with np.errstate(over="ignore"):  # the slice is then skipped
        run[: len(part)] = part
    return jax.device_put(run)


@stage()
def _cut_on_device(x: Array, first: Array, length: int) -> Array:
    size = min(length, x.shape[2])
    start = jnp.minimum(first, x.shape[2] - size)
    run = jnp.moveaxis(lax.dynamic_slice_in_dim(x, start, size, 2), 2, 0)
    return jnp.take(run, jnp.arange(length) + first - start, 0, mode="clip")


@stage("tracking", hot=True)
def _until_refit(
    inner: Internals, given: Given, start: Array, stop: Array, options: TrackerOptions
) -> tuple[Internals, Info, Array]:
    """Routine steps from `start` to `stop`, or until a refit is due. Returns where they ended too."""
    run = _with_units(given, options)

    def take(inner: Internals, index: Array) -> tuple[Internals, Info]:
        return _routine(inner, jax.tree.map(lambda x: x[index], run), jnp.ones((), bool), options)

    def advance(loop: tuple[Internals, Info, Array]) -> tuple[Internals, Info, Array]:
        inner, info = take(loop[0], loop[2])
        write = lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, loop[2], 0)  # noqa: E731
        return inner, jax.tree.map(write, loop[1], info), loop[2] + 1

    def going(loop: tuple[Internals, Info, Array]) -> Array:
        return (loop[2] < stop) & ~(_due(loop[0]) & loop[0].plan.refit)

    inner, trace, reached = lax.while_loop(
        going, advance, (inner, skipped_rows(inner, len(run[0]), options), start)
    )
    # Padding reports the ranks that hold at the end.
    padding = jnp.arange(len(run[0]))[:, None] >= reached
    return (
        inner,
        trace._replace(ranks=jnp.where(padding, inner.blocks.ranks * inner.blocks.awake, trace.ranks)),
        reached,
    )
