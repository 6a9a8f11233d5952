"""The host-side driver that feeds a stream of any length through a scan, a chunk at a time."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxbtd._core.checks import as_count, check_shape, working_dtype
from jaxbtd._dictionary import entry as dictionary
from jaxbtd._paper import rls, rls_recursion
from jaxbtd._tracker import entry
from jaxbtd._tracker.state import State

AnyState = TypeVar("AnyState", State, rls_recursion.State, dictionary.State)


def stream(
    state: AnyState,
    source: Any,
    *,
    chunk_size: int = 64,
    start: int = 0,
    nan_is_missing: bool = False,
    save: Sequence[str] = (),
) -> Iterator[tuple[AnyState, Any]]:
    """Yield the state and the chunk's trace (NumPy arrays) after each chunk of a stream.

    The chunk size changes the speed, never the result, and the scan compiles once. If the source
    fails or gives a bad slice, the slices before it are yielded first and the error follows.
    A slice with more rows or columns than the last starts a new chunk, and makes the tracker `grow`.

    Args:
        state: of `tracker`, `dictionary` or `rls`. A dictionary treats holes as the tracker does.
        source: an iterable of (I, J) slices, or anything with an (I, J, K) `shape` that gives an array
            for `source[:, :, k0:k1]`, such as a memory-mapped file. The tracker leaves out what NumPy
            masked arrays hide.
        chunk_size: slices to a scan.
        start: the index in the source of the first slice to take.
        nan_is_missing: have the tracker mask NaN entries, where it would skip their slice.
        save: further fields of the tracker's trace, as for `tracker.scan`.
    """
    if not isinstance(state, State | rls_recursion.State | dictionary.State):
        raise TypeError(f"state must come from tracker.init, dictionary.init or rls.init, not {type(state)}")
    if nan_is_missing and isinstance(state, rls_recursion.State):
        raise ValueError("rls cannot handle missing entries: use tracker with nan_is_missing=True")
    if save and not isinstance(state, State):
        raise ValueError("rls and dictionary save no estimates or outliers: use tracker with save=")
    chunk_size, start = as_count(chunk_size, "chunk_size"), as_count(start, "start", minimum=0)
    if hasattr(source, "shape"):
        check_shape(tuple(source.shape), "source")
        source = _slices_of(source, start, chunk_size)
    else:
        source = itertools.islice(source, start, None)
    return _scan_shapes(state, _checked_slices(source, state, start), chunk_size, nan_is_missing, save)


def _slices_of(tensor: Any, start: int, chunk_size: int) -> Iterator[np.ndarray]:
    for first in range(start, tensor.shape[2], chunk_size):
        yield from np.moveaxis(np.asanyarray(tensor[:, :, first : first + chunk_size]), 2, 0)


def _checked_slices(slices: Iterable[Any], state: Any, start: int) -> Iterator[np.ndarray]:
    expected = state.a.shape[1], state.b.shape[1]
    for index, given in enumerate(slices, start):
        y = np.asanyarray(given)
        if isinstance(state, State) and y.ndim == 2 and min(np.subtract(y.shape, expected)) >= 0:
            expected = y.shape
        if y.shape != expected:
            raise ValueError(
                f"slice {index} has shape {y.shape}, but the stream's slices have shape {expected}"
            )
        if (
            y.dtype != state.a.dtype
            and working_dtype(y.dtype, f"slice {index}").kind == "c" != state.a.dtype.kind
        ):
            raise TypeError(f"slice {index} is complex, but the stream began with real slices")
        if isinstance(state, rls_recursion.State) and not np.isfinite(y).all():
            raise ValueError(f"slice {index} holds NaN or Inf: leave it out, or use tracker")
        if isinstance(state, rls_recursion.State) and np.ma.is_masked(y):
            raise ValueError(f"slice {index} has masked entries: leave it out, or use tracker")
        yield y


def _scan_shapes(state: Any, slices: Iterator[np.ndarray], *how: Any) -> Iterator[Any]:
    for (rows, cols), alike in itertools.groupby(slices, np.shape):
        if isinstance(state, State):
            state = entry.grow(state, rows - state.a.shape[1], cols - state.b.shape[1])
        for state, trace in _scan_chunks(state, alike, *how):  # noqa: B020
            yield state, trace


def _scan_chunks(
    state: Any, slices: Iterator[np.ndarray], chunk_size: int, nan_is_missing: bool, save: Sequence[str]
) -> Iterator[Any]:
    while True:
        chunk = np.zeros((chunk_size, state.a.shape[1], state.b.shape[1]), state.a.dtype)
        count, failure, hidden = 0, None, None
        try:
            # Copied at once, because a camera driver may hand out the same buffer again.
            with np.errstate(over="ignore"):
                for y in itertools.islice(slices, chunk_size):
                    chunk[count] = y
                    if isinstance(y, np.ma.MaskedArray) and y.mask is not np.ma.nomask:
                        hidden = np.zeros(chunk.shape, bool) if hidden is None else hidden
                        hidden[count] = y.mask
                    count += 1
        except Exception as error:
            failure = error
        if count:
            if nan_is_missing:
                hidden = np.isnan(chunk) if hidden is None else hidden | np.isnan(chunk)
            mask = None if hidden is None else np.moveaxis(~hidden, 0, 2)
            state, trace = _scan_chunk(state, np.moveaxis(chunk, 0, 2), mask, count, save)
            yield state, trace
        if failure is not None:
            raise failure
        if count < chunk_size:
            return


def _scan_chunk(
    state: Any, y: np.ndarray, mask: np.ndarray | None, count: int, save: Sequence[str]
) -> tuple[Any, Any]:
    trace: tuple
    if isinstance(state, State):
        state, trace = entry.scan(state, y, mask, count, save=save)
    elif isinstance(state, dictionary.State):
        state, trace = dictionary.scan(state, y, mask, count)
    else:
        state, trace = rls.scan(state, y, count)
    return state, jax.tree.map(lambda field: np.asarray(field)[:count], trace)
