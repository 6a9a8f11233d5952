"""The tracker's entry points: they check their input and run the recursion."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbtd._core.checks import (
    as_count,
    as_data,
    as_mask,
    as_slices,
    check_number,
    is_traced,
    refuse_unusable,
    unmask,
)
from jaxbtd._core.options import checked_options
from jaxbtd._runtime.sharding import with_automatic_sharding
from jaxbtd._runtime.tracing import is_direct, scalar
from jaxbtd._solver.bases import as_data_and_bases, widths
from jaxbtd._tracker.bases import begin_within
from jaxbtd._tracker.begin import begin
from jaxbtd._tracker.growth import grown
from jaxbtd._tracker.recursion import follow, take
from jaxbtd._tracker.state import SAVABLE, Bases, Info, State, TrackerOptions

Forgetting = ArrayLike | Callable[[Array], ArrayLike] | None


def start(
    y_first: ArrayLike,
    *,
    max_blocks: int = 10,
    max_rank: int | None = 10,
    forgetting: Forgetting = None,
    mask: ArrayLike | None = None,
    nonnegative: bool = False,
    robust: bool = False,
    save: Sequence[str] = (),
    bases: Sequence[ArrayLike | None] | None = None,
) -> tuple[State, Info]:
    """`init`, which also returns the first slices' trace, so that C has a row for every slice."""
    y_first, mask = unmask(y_first, mask)
    y, spans = as_data_and_bases(as_data(y_first, "y_first"), bases, axes=2)
    observed = as_mask(mask, y.shape)
    shape = y.shape if spans is None else widths(spans, y.shape)
    checked = checked_options(shape, y.dtype, max_blocks, max_rank, None, nonnegative, robust)
    schedule = forgetting if callable(forgetting) else None
    options = TrackerOptions(
        **dataclasses.asdict(checked), masked=mask is not None, uncapped=max_rank is None, schedule=schedule
    )
    if forgetting is not None:
        check_number(
            forgetting(scalar(y.shape[2])) if callable(forgetting) else forgetting,
            "forgetting",
            most=1,
            positive=True,
        )
    if not is_traced(y, observed):
        refuse_unusable(y_first, y, observed, "y_first")
    factor = 0 if forgetting is None or callable(forgetting) else forgetting
    given = y, observed, jnp.asarray(factor, np.finfo(y.dtype).dtype), _saving(options, save)
    return begin(*given) if spans is None else begin_within(Bases(*jax.device_put(spans[:2])), *given)


def init(
    y_first: ArrayLike,
    *,
    max_blocks: int = 10,
    max_rank: int | None = 10,
    forgetting: Forgetting = None,
    mask: ArrayLike | None = None,
    nonnegative: bool = False,
    robust: bool = False,
    bases: Sequence[ArrayLike | None] | None = None,
) -> State:
    """Start a tracker by decomposing the first slices.

    Args:
        y_first: (I, J, K). Five times as many slices as blocks is ample, and one is enough.
        max_blocks: the number of slots R.
        max_rank: the highest rank L of a block. None lifts the cap to min(I, J).
        forgetting: None adapts the memory to the drift. A number above 0 and at most 1, or an optax
            schedule of the slice's index, is the factor by which each slice fades the older ones.
        mask: True where y_first was observed.
        nonnegative: keep A, B and C at or above zero.
        robust: leave gross sparse outliers out of the fit.
        bases: (u, v), of shapes (I, P) and (J, Q), whose spans hold A and B, as for `decompose`.
    """
    caps: dict[str, Any] = {"max_blocks": max_blocks, "max_rank": max_rank, "bases": bases}
    return start(y_first, **caps, forgetting=forgetting, mask=mask, nonnegative=nonnegative, robust=robust)[0]


def step(
    state: State, y_slice: ArrayLike, mask: ArrayLike | None = None, *, save: Sequence[str] = ()
) -> tuple[State, Info]:
    """Take in one (I, J) slice, observed where `mask` is True.

    Its estimate is sum_r info.c[r] * state.a[r] @ state.b[r].T, with the new state. A slice that holds
    NaN or Inf where it is observed, or only zeros, is skipped and `info.skipped` says so.
    """
    y_slice, mask = unmask(y_slice, mask)
    y = as_slices(_checked(state), y_slice, "y_slice", ndim=2, keep_numpy=is_direct())
    if isinstance(y, np.ndarray):
        with np.errstate(over="ignore"):  # the slice is then skipped
            y = y.astype(state.a.dtype)
    return with_automatic_sharding(take, y)(y, as_mask(mask, y.shape), state, _saving(state.options, save))


def scan(
    state: State,
    y: ArrayLike,
    mask: ArrayLike | None = None,
    count: int | Array | None = None,
    *,
    save: Sequence[str] = (),
) -> tuple[State, Info]:
    """`step` through the slices of y (I, J, K) in one `lax.scan`.

    Only the first `count` slices are taken in, and the rest are padding. It may be traced, so a short
    last piece of a stream needs no new compilation. `save` names further fields of the trace:
    "estimate", and for a robust tracker "outliers", each (K, I, J).

    Returns:
        The last state, and an `Info` whose fields have a first axis of length K.
    """
    y, mask = unmask(y, mask)
    data = as_slices(_checked(state), y, "y", keep_numpy=is_direct())
    count = data.shape[2] if count is None else count
    if not is_traced(count) and (count := as_count(count, "count", minimum=0)) > data.shape[2]:
        raise ValueError(f"count is {count}, but y has only {data.shape[2]} slices")
    return follow(data, as_mask(mask, data.shape), count, state, _saving(state.options, save))


def grow(state: State, rows: int = 0, cols: int = 0) -> State:
    """The state for slices that have `rows` more rows and `cols` more columns, at their ends.

    The blocks carry on. Their maps are zero on the new entries until about 16 slices have shown them.
    """
    rows, cols = as_count(rows, "rows", minimum=0), as_count(cols, "cols", minimum=0)
    return grown(_checked(state), rows, cols) if rows or cols else _checked(state)


def _checked(state: State) -> State:
    if not isinstance(state, State):
        raise TypeError(f"state must come from tracker.init, step or scan, but is a {type(state)}")
    return state


def _saving(options: TrackerOptions, save: Any) -> TrackerOptions:
    names = (save,) if isinstance(save, str) else tuple(save)
    if unknown := [name for name in names if name not in SAVABLE]:
        raise ValueError(f"save can name {' and '.join(map(repr, SAVABLE))}, but not {unknown[0]!r}")
    if "outliers" in names and not (options.robust or options.sifting):
        raise ValueError("save='outliers' needs a tracker that was started with robust=True")
    return options.saving(tuple(name for name in SAVABLE if name in names))
