"""Learning a tensor's `Whitening` from what the space of its slices leaves."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbtd._core.checks import as_seed
from jaxbtd._core.linalg import roundoff
from jaxbtd._noise.spectrum import LEEWAY, SIGMAS
from jaxbtd._restore.whitening import MOST_GAIN, Filter, Whitening, frequencies, inverse
from jaxbtd._runtime.staging import stage
from jaxbtd._runtime.tracing import known, scalar
from jaxbtd._solver.starts.leftover import levels_beyond
from jaxbtd._solver.starts.slice_space import slice_space
from jaxbtd._solver.starts.subspace import SliceSpace, Span

# Whatever the slices hold beyond so many dimensions counts as noise.
_DIMENSIONS = 48
# So many slices for each dimension, or so many in all, vouch for each other's noise.
_SLICES_A_DIMENSION, _MANY_SLICES = 4, 60
# With fewer the noise's structure cannot be told from the signal's.
_FEWEST_SPARE_SLICES, _FEWEST_PIXELS, _FEWEST_FREQUENCIES = 2, 32, 16
_MAX_ROUNDS, _ROUNDS_FOR_LEVELS = 10, 3
# A longer axis gets no filter, which would cost more than the fit.
_LONGEST_FILTER = 1024
# Correlations that explain less than this share of the noise's variance count as none.
_SLIGHT = 0.03
# A slice that the signal's directions leave less of says nothing about its noise.
_LEAST_LEFT = 0.2

_dimension = stage()(Span.dimension)


class Whitened(NamedTuple):
    """A tensor with white noise, the space of its slices, and the way back."""

    tensor: np.ndarray
    space: SliceSpace
    whitening: Whitening


def dimension(space: SliceSpace) -> int:
    """How many of its basis matrices stand above white noise."""
    return int(_dimension(space.span))


def space_of(y: np.ndarray, live: int) -> SliceSpace:
    """The space that the slices span, of which so many hold data."""

    def found(slices: np.ndarray) -> SliceSpace:
        space = known(slice_space(jax.device_put(slices), _DIMENSIONS, as_seed(None)))
        return space._replace(span=space.span._replace(basis=space.span.basis.reshape(-1, *y.shape[:2])))

    # A slice's own spectrum is the last resort: sparse counts and interpolation leave no noise in its tail.
    if live >= _FEWEST_FREQUENCIES:
        space = found(y.reshape(-1, 1, y.shape[2]))
        if live > _MANY_SLICES or _SLICES_A_DIMENSION * dimension(space) <= live:
            return space
    return found(y)


def _log_volume(space: SliceSpace) -> float:
    """The log determinant of the slices' covariance as the space models it, with Akaike's penalty."""
    variance, pixels = space.variance[space.variance > 0].astype(float), space.span.basis[0].size
    strength = space.span.strength[: dimension(space)].astype(float)
    return np.log(variance).sum() + np.sum(np.log(strength**2 / pixels) + 2 * len(variance) / pixels)


def _with_slices(whitening: Whitening, variance: np.ndarray, least: np.ndarray | float = 0.0) -> Whitening:
    """For noise of this variance in each slice or frequency, which is taken for no less than `least`."""
    live, real = whitening.slices > 0, whitening.slices.dtype
    if whitening.echo:
        from scipy.ndimage import maximum_filter, median_filter  # slow to import

        # A smooth signal gathers in a few frequencies, where it would pass for noise.
        # Beside a peak or a step of the spectrum, a level that is too low would make noise pass for signal.
        own, variance, least = variance[live], np.zeros(len(live)), np.zeros(len(live))
        variance[live] = median_filter(own, live.sum() // 8 | 1, mode="wrap")
        highest = maximum_filter(np.clip(own, variance[live], LEEWAY * variance[live]), 3, mode="wrap")
        least[live] = np.maximum(highest, variance[live].mean() / MOST_GAIN)
    raised = live * np.maximum(variance, least)
    reached = np.where(least > variance, variance * inverse(raised), live)
    return whitening._replace(slices=np.sqrt(raised).astype(real), reached=reached.astype(real))


def _with_echo(plain: Whitened) -> Whitening | None:
    """A whitening along K, if the noise is nearer to independent in the frequencies than in the slices."""
    live = plain.whitening.slices > 0
    if live.sum() < _FEWEST_FREQUENCIES:
        return None
    space = space_of(frequencies(plain.tensor, live), live.sum())
    if _log_volume(space) > _log_volume(plain.space) - _SLIGHT * live.sum():
        return None
    return _with_slices(plain.whitening._replace(echo=True), np.asarray(space.variance))


@stage("measuring the noise")
def _levels(halves: jax.Array, span: Span, count: jax.Array, seen: jax.Array) -> tuple[jax.Array, jax.Array]:
    levels = levels_beyond(halves, span, count, seen)
    return levels.total, levels.uneven()


def _filter(even: np.ndarray, axis: int, samples: float) -> Filter | None:
    """That of a residual with even levels, if so many samples establish any correlation."""
    size = even.shape[axis]
    if not 1 < size <= min(_LONGEST_FILTER, samples / 2):
        return None
    rows = np.moveaxis(even, axis, 0).reshape(size, -1)
    covariance = rows @ rows.conj().T
    gain = inverse(np.sqrt(covariance.diagonal().real))
    correlation, live = covariance * np.outer(gain, gain), np.count_nonzero(gain)
    np.fill_diagonal(correlation, 1)
    if np.sum(np.abs(correlation) ** 2) - size <= live * ((2 * live + SIGMAS) / samples + _SLIGHT):
        return None
    variances, vectors = np.linalg.eigh(correlation)
    return Filter(axis, vectors, np.maximum(variances, 0))


def _relearn(y: np.ndarray, noisy: np.ndarray, last: Whitened, count: int, late: bool) -> Whitening:
    """The whitening that suits what `count` dimensions leave of y."""
    (_, space, old), real = last, y.real.dtype
    live, gain = old.slices > 0, inverse(np.sqrt(space.variance))
    directions = np.linalg.qr(old.turned(space.coordinates[:, :count].T * gain).T)[0]
    gain = inverse(old.slices) * (1 if old.echo else gain)
    even = old.turned(y) * gain / old.pixels
    signal = even @ directions.conj()
    even -= signal @ directions.T
    if not old.echo:
        even *= noisy

    shares = noisy.mean(2, where=live, dtype=real)
    early = np.cumsum(live) <= live.sum() // 2
    squares = np.abs(even) ** 2
    halves = squares @ np.stack([early, ~early], 1).astype(real)
    # Sparse noise comes in lumps, and half the slices may miss them all. So each half is given half a lump.
    sums = halves.sum(2)[shares > 0]
    lumps = (squares**2).sum(2)[shares > 0] * inverse(sums) - 3 * sums / noisy.sum(2, dtype=real)[shares > 0]
    halves = (halves + max(np.median(lumps), 0) / 2) * inverse(shares)[..., None]
    basis: Any = np.zeros_like(space.span.basis)
    basis[:count] = np.linalg.qr(signal.reshape(shares.size, count))[0].T.reshape(count, *shares.shape)
    varies = (shares > 0) & (y != y[..., live.argmax(), None]).any(2, where=live)
    logs, uneven = known(_levels(halves, space.span._replace(basis=basis), scalar(count), varies))
    new = old._replace(filters=())
    if uneven:
        change = np.exp(logs / 2)[..., None]
        even, new = even / change, new._replace(pixels=old.pixels * change)
    # Under wrong levels a weak block stays in the residual, and a filter would hide it for good.
    if late or not uneven:
        samples = (live.sum() - count) * shares.sum()
        found = (_filter(even, axis, samples / y.shape[axis]) for axis in (0, 1))
        new = new._replace(filters=tuple(filter(None, found)))

    left, squares = 1 - np.sum(np.abs(directions) ** 2, 1), np.abs(even) ** 2
    expected = left * (shares.mean() if old.echo else noisy.mean((0, 1))) * gain**2
    variance, telling = squares.mean((0, 1)) * inverse(expected), live & (left > _LEAST_LEFT)
    variance = np.maximum(np.where(telling, variance, np.median(variance[telling])), roundoff(real) ** 2)
    # At unit variance, a slice whose noise is a few counts would hold spikes that pass for signal.
    spikes = squares.max((0, 1)) * inverse(gain) ** 2 / max(y.size**0.5 / 2, 2 * SIGMAS**2)
    return _with_slices(new, variance, np.minimum(spikes, variance[live].mean()))


def _variance_within_slices(y: np.ndarray, noisy: np.ndarray) -> np.ndarray:
    """About each slice's noise, from the median singular value of its rows and columns with data."""
    core = np.ix_(noisy.any((1, 2)), noisy.any((0, 2)))
    values = np.linalg.svd(np.moveaxis(y[core], 2, 0), compute_uv=False)
    variance = np.median(values, 1) ** 2 * values.shape[1] * inverse(noisy.sum((0, 1)))
    return np.maximum(variance, roundoff(y.dtype) ** 2)


def whiten(y: np.ndarray, noisy: np.ndarray) -> Whitened:
    """Alternate between counting the slices' dimensions and learning the noise from what they leave.

    Entries that are not `noisy` say nothing about the noise, and a slice without any is ignored.
    """
    live, pixels = noisy.any((0, 1)), np.count_nonzero(noisy.any(2))
    most, own = min(_DIMENSIONS, int(pixels) // 2, int(live.sum()) // 2), noisy | ~live

    def under(whitening: Whitening) -> Whitened:
        tensor = whitening.apply(y, own, np.random.default_rng(1))
        return Whitened(tensor, space_of(tensor, live.sum()), whitening)

    ones = live.astype(y.real.dtype)
    now = plain = Whitened(y, space_of(y, live.sum()), Whitening(np.ones_like(y[..., :1].real), ones, ones))
    crowded = live.sum() < min(dimension(plain.space) + _FEWEST_SPARE_SLICES, _FEWEST_FREQUENCIES)
    if crowded or pixels < _FEWEST_PIXELS:
        return now if own.all() else under(_with_slices(now.whitening, _variance_within_slices(y, noisy)))
    if echoing := _with_echo(plain):
        now = under(echoing)
    before = -1
    for index in range(_MAX_ROUNDS):
        count, old = dimension(now.space), now.whitening
        new = _relearn(y, noisy, now, min(count, most), index >= _ROUNDS_FOR_LEVELS)
        same = new.pixels is old.pixels and len(new.filters) == len(old.filters)
        if same and (count == before or (now is plain and new.is_whole() and own.all())):
            break
        now, before = under(new), count
    return now
