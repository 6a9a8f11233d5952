"""The tracker's step, and the loop over slices that repeats it."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbtd._runtime.staging import solver, stage
from jaxbtd._runtime.tracing import fixed_point, is_direct, known, scalar, when
from jaxbtd._solver.problem import Units, units_of
from jaxbtd._tracker.bases import take_in
from jaxbtd._tracker.batches import stream_by_stream
from jaxbtd._tracker.narrow import can_narrow, narrowed, widened
from jaxbtd._tracker.refit import refit
from jaxbtd._tracker.refresh import refresh
from jaxbtd._tracker.state import (
    Info,
    Internals,
    State,
    TrackerOptions,
    as_state,
    public_view,
    shown,
    skipped_rows,
)

# A direct call takes its slices in runs of about this many entries, so one program serves every K.
_RUN_ENTRIES, SHORTEST_RUN, _LONGEST_RUN = 2**19, 25, 256

Given = tuple[Array, Array | None]
"""The values, and the mask if there is one."""
Slice = tuple[Array, Array | None, Units]


class _Progress(NamedTuple):
    inner: Internals
    trace: Info
    reached: Array
    """The index in the run of the next slice."""


def _with_units(run: Given, options: TrackerOptions) -> Slice:
    """Slices along axis 0, measured all at once, which costs far less than one at a time."""
    return *run, jax.vmap(lambda y, mask: units_of(y, mask, options.robust))(*run)


def _due(inner: Internals) -> Array:
    pending, due = known((inner.watch.pending, inner.plan.due))
    return pending >= due


def _refit_due(inner: Internals) -> Array:
    return _due(inner) & inner.plan.refit


def take(y: Array, mask: Array | None, state: State, asked: TrackerOptions) -> tuple[State, Info]:
    """The state after one (I, J) slice. In a direct call most slices run one program, not waited for."""
    return (_take if is_direct() else _take_traced)(y, mask, state, asked)


def _take(y: Array, mask: Array | None, state: State, asked: TrackerOptions) -> tuple[State, Info]:
    """Work that is due comes first, so that the slice's c goes with the state's factors."""
    inner, options = _ready_for(state, mask, asked)
    plain = options.saving(())
    inner = when(_due(inner), lambda inner: _maintained(inner, plain), inner)
    changed, view, info = _observed(inner, y, mask, options)
    return as_state(inner._replace(**changed), plain, view), info


_take_traced = solver(stream_by_stream(_take))


@solver
def _maintained(inner: Internals, options: TrackerOptions) -> Internals:
    inner = when(inner.plan.refit, lambda inner: refit(inner, options), inner)
    return when(_due(inner), lambda inner: _refreshed(inner, options), inner)


_refreshed = stage("tracking", hot=True)(refresh)


@stage("tracking", hot=True)
def _observed(inner: Internals, y: Array, mask: Array | None, options: TrackerOptions) -> tuple:
    """The fields that a slice changes, the public view, and its info. The other fields are not copied."""
    new, info = take_in(inner, y, mask, units_of(y, mask, options.robust), options)
    changed = {name: field for name, field in new._asdict().items() if field is not getattr(inner, name)}
    return changed, public_view(new), info


@solver
@stream_by_stream
def follow(
    y: Array, mask: Array | None, count: Any, state: State, asked: TrackerOptions
) -> tuple[State, Info]:
    """The state after the first `count` slices of y (I, J, K), and the trace of all K."""
    inner, options = _ready_for(state, mask, asked)
    inner, trace = (_follow_in_runs if is_direct() else _follow_at_once)(inner, (y, mask), count, options)
    return as_state(inner, options.saving(())), trace


def _ready_for(state: State, mask: Array | None, options: TrackerOptions) -> tuple[Internals, TrackerOptions]:
    """The first mask that a tracker meets makes it a masked one."""
    inner = state.internals
    if mask is None or options.masked or inner.bases is not None:
        return inner, options
    if not options.weighted:
        observed: Any = np.ones(inner.pending.slices.shape, bool)
        inner = inner._replace(pending=inner.pending._replace(observed=observed))
    return inner, dataclasses.replace(options, masked=True)


def _follow_at_once(
    inner: Internals, given: Given, count: Array, options: TrackerOptions
) -> tuple[Internals, Info]:
    """Under a trace all slices make one run."""
    run = _with_units(jax.tree.map(lambda x: jnp.moveaxis(x, 2, 0), given), options)
    stop = jnp.minimum(count, len(run[0]))

    def resume(progress: _Progress, _: Array) -> tuple[_Progress, Array]:
        waiting = (progress.reached < stop) & _refit_due(progress.inner)
        inner = when(waiting, lambda inner: refit(inner, options.saving(())), progress.inner)
        progress = _routine(progress._replace(inner=inner), run, stop, options)
        return progress, progress.reached >= stop

    first = _Progress(inner, skipped_rows(inner, len(run[0]), options), jnp.int32(0))
    return fixed_point(resume, first, len(run[0]) + 1)[0][:2]


def _follow_in_runs(
    inner: Internals, given: Given, count: int, options: TrackerOptions
) -> tuple[Internals, Info]:
    """A direct call refits outside the compiled loop, where it shares the stages of `decompose`."""
    rows, cols, slices = given[0].shape
    length = int(np.clip(_RUN_ENTRIES // (rows * cols), SHORTEST_RUN, _LONGEST_RUN))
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
        start, stop = 0, min(end, int(count) - first)
        while True:
            inner, trace, reached = _until_refit(inner, run, scalar(start), scalar(stop), options)
            if first + length < slices:
                run_from(first + length)  # while the device works
            if int(reached) >= stop:
                break
            pieces.append(rows_of(trace, slice(start, int(reached))))
            whole, start = refit(restored(), options.saving(())), int(reached)
            inner = narrowed(whole) if can_narrow(whole) else whole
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
) -> _Progress:
    first = _Progress(inner, skipped_rows(inner, len(given[0]), options), start)
    return _routine(first, _with_units(given, options), stop, options)


def _routine(progress: _Progress, run: Slice, stop: Array, options: TrackerOptions) -> _Progress:
    """Take in slices up to `stop`, or until a refit is due. Work that is due comes before a slice."""

    def observe_next(progress: _Progress) -> _Progress:
        inner, trace, index = progress
        y, mask, units = jax.tree.map(lambda x: x[index], run)
        inner, info = take_in(inner, y, mask, units, options)
        trace = jax.tree.map(
            lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, index, 0), trace, info
        )
        return _Progress(inner, trace, index + 1)

    def one_period(progress: _Progress) -> _Progress:
        inner = when(_due(progress.inner), lambda inner: refresh(inner, options), progress.inner)
        return lax.while_loop(
            lambda p: (p.reached < stop) & ~_due(p.inner), observe_next, progress._replace(inner=inner)
        )

    inner, trace, reached = lax.while_loop(
        lambda p: (p.reached < stop) & ~_refit_due(p.inner), one_period, progress
    )
    # Padding reports the ranks that hold at the end.
    padding = jnp.arange(len(run[0]))[:, None] >= reached
    ranks = jnp.where(padding, inner.blocks.ranks * shown(inner.blocks, inner.watch), trace.ranks)
    return _Progress(inner, trace._replace(ranks=ranks), reached)
