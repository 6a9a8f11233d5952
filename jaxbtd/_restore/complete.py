"""The completing half of `restore`: several fits and the holes' neighbours, blended on held-out entries."""

from typing import NamedTuple

import numpy as np

from jaxbtd._core.model import reconstruct
from jaxbtd._decompose.decompose import decompose
from jaxbtd._restore.denoise import BLOCKS, RANK
from jaxbtd._restore.holes import between, hold_out, kinds
from jaxbtd._restore.ridge_path import View, best_on_path

_VIEWS = View(2, BLOCKS, RANK), View(1, BLOCKS, RANK), View(0, BLOCKS, RANK), View(2, 32, None)
# Held-out errors within this factor of each other leave open which model is the better.
_CLOSE = 1.1
# Slices are few, so they are held out several times over.
_FOLDS = 8
# With fewer held-out entries a blend would fit them by chance, and the best single guess is taken.
_ENTRIES_PER_WEIGHT = 5
# Holes are unlike the held-out entries if models and neighbours differ this much more on them.
_DISCORD = 3.0


class Completed(NamedTuple):
    """A tensor with its holes filled, and what held-out entries forecast for sums over the holes."""

    y: np.ndarray
    squared_error: float
    energy: float


class _Scale(NamedTuple):
    """The data as it is fitted: y = (unit * x)^power, with x of unit norm."""

    unit: float
    power: int
    unsigned: bool

    def forth(self, y: np.ndarray) -> np.ndarray:
        return (y if self.power == 1 else np.sqrt(np.maximum(y, 0))) / self.unit

    def back(self, x: np.ndarray) -> np.ndarray:
        return (self.unit * (np.maximum(x, 0) if self.unsigned else x)) ** self.power


def _scales(y: np.ndarray) -> list[_Scale]:
    """The scales to try. The noise of counts grows with their level, and that of their roots does not."""
    unsigned = not np.iscomplexobj(y) and bool(y.min() >= 0)
    powers = (1, 2) if unsigned else (1,)
    return [_Scale(float(np.sum(np.abs(y) ** (2 / p), dtype=float) ** 0.5), p, unsigned) for p in powers]


def _fit(
    y: np.ndarray, known: np.ndarray, held: np.ndarray, rng: np.random.Generator
) -> tuple[_Scale, list[np.ndarray], list[np.ndarray]]:
    """The scale that suits the data, and on it each model's estimate without and with the held entries."""
    trials = [(scale, best_on_path(scale.forth(y), known, held, _VIEWS[0], rng)) for scale in _scales(y)]
    scale, first = min(trials, key=lambda t: np.abs(t[0].back(t[1].tensor(y.shape)[held]) - y[held]).sum())
    x, fits = scale.forth(y), [first]
    for view in _VIEWS[1:]:
        fits += [best_on_path(x, known, held, view, rng, rival=min(fit.error for fit in fits))]
    tried = [fit.tensor(y.shape) for fit in fits]
    final = [fit.refit(fit.view.pose(x, known | held)).tensor(y.shape) for fit in fits]

    def at_found_ranks(mask: np.ndarray) -> np.ndarray:
        fit = decompose(y, mask=mask, max_blocks=BLOCKS, max_rank=RANK)
        return scale.forth(np.asarray(reconstruct(fit.model)))

    # A few blocks and noise are best left unshrunk. If free maps win clearly, the data is not of that kind.
    if first.error < _CLOSE * fits[-1].error:
        exact = at_found_ranks(known)
        if np.linalg.norm((exact - x)[held]) < min(fit.error for fit in fits):
            tried, final = [*tried, exact], [*final, at_found_ranks(known | held)]
    return scale, tried, final


def _blend(guesses: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The nonnegative weights with which the rows of `guesses` come closest to the truth."""
    from scipy.optimize import nnls  # slow to import

    if len(truth) < _ENTRIES_PER_WEIGHT * len(guesses):
        return np.eye(len(guesses), dtype=truth.real.dtype)[np.linalg.norm(guesses - truth, axis=1).argmin()]
    table = np.vstack([guesses, truth]).T
    triangle = np.asarray(np.linalg.qr(np.vstack([table.real, table.imag]).astype(float), "r"))
    return nnls(triangle[:, :-1], triangle[:, -1], maxiter=1000)[0].astype(table.real.dtype)


def _forecast(guess: np.ndarray, truth: np.ndarray, filling: np.ndarray) -> np.ndarray:
    """The squared error and the energy of the holes, from a guess at held-out entries.

    A few held-out fibres can be much brighter or dimmer than the holes. So both sums are carried over
    along their regression on the guess's energy, which is known for the holes too.
    """
    own, *squares = (np.abs(x).astype(float) ** 2 for x in (guess, guess - truth, truth))
    means, centred = np.mean(squares, 1), own - own.mean()
    slopes = np.clip(squares @ centred / (centred @ centred), 0, means / own.mean()) if np.ptp(own) else 0
    return filling.size * (means + slopes * (np.mean(np.abs(filling) ** 2, dtype=float) - own.mean()))


def _guesses(
    x: np.ndarray, estimates: list[np.ndarray], weights: np.ndarray, known: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """The wanted entries by each estimate, and along each axis by known neighbours' values and residuals."""
    blend = np.tensordot(weights, estimates, 1)
    guesses, residual, base = [estimate[wanted] for estimate in estimates], x - blend, blend[wanted]
    for axis in range(3):
        by_value, by_residual = between((x, residual), known, wanted, axis)
        guesses += [np.where(np.isnan(by_value), base, by_value), base + np.nan_to_num(by_residual)]
    return np.stack(guesses)


def _trust(rehearsal: np.ndarray, truth: np.ndarray, guesses: np.ndarray, nearby: list[int]) -> np.ndarray:
    """The blend of the guesses, or of the `nearby` values alone if the models fail on the real holes.

    A lattice, such as a checkerboard, fixes a model's other observed entries and none of the hidden ones.
    """
    trust, local = _blend(rehearsal, truth), np.zeros(len(guesses), truth.real.dtype)
    local[nearby] = _blend(rehearsal[nearby], truth)
    expected, found = (np.abs((trust - local) @ x).mean() for x in (rehearsal, guesses))
    return local if guesses.shape[1] > len(truth) and found > _DISCORD * expected else trust


def complete(y: np.ndarray, observed: np.ndarray, rng: np.random.Generator) -> Completed:
    """Fill the holes of y, which is zero there but not everywhere, and has data in every slice."""
    if observed.all():
        return Completed(y, 0.0, 0.0)
    held, holes = hold_out(observed, rng), ~observed
    known = observed & ~held
    scale, tried, final = _fit(y, known, held, rng)
    x = scale.forth(y)
    weights = _blend(np.stack([estimate[held] for estimate in tried]), x[held])
    rehearsal, guesses = (
        _guesses(x, tried, weights, known, held),
        _guesses(x, final, weights, observed, holes),
    )

    # Each kind of hole has its own blend: of a hidden fibre, say, a free map knows nothing.
    held_kind, hole_kind = kinds(known)[held], kinds(observed)[holes]
    values, sums = y[holes], np.zeros(2)
    for kind in np.unique(hole_kind):
        alike, own = held_kind == kind, hole_kind == kind
        alike |= not alike.any()
        nearby = [len(tried) + 2 * axis for axis in range(3) if axis != kind]
        trust = _trust(rehearsal[:, alike], x[held][alike], guesses[:, own], nearby)
        values[own] = scale.back(trust @ guesses[:, own])
        sums += _forecast(scale.back(trust @ rehearsal[:, alike]), y[held][alike], values[own])
    filled = y.copy()
    filled[holes] = values
    return Completed(filled, *sums)


def bridge(y: np.ndarray, present: np.ndarray, axis: int, rng: np.random.Generator) -> Completed:
    """Put back the slices along an axis that are not `present`, of which low rank says nothing.

    Each is a blend of the line between its neighbours and of the mean slice.
    """
    if present.all():
        return Completed(y, 0.0, 0.0)
    slices = np.moveaxis(y, axis, 0)
    whole = np.zeros((len(present), *slices.shape[1:]), y.dtype)
    whole[present] = slices

    def guesses(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        index = np.flatnonzero(known)
        place = np.interp(np.flatnonzero(wanted), index, np.arange(len(index)))
        share = (place % 1).astype(y.real.dtype)[:, None, None]
        before, after = (whole[index[end(place).astype(int)]] for end in (np.floor, np.ceil))
        line = (1 - share) * before + share * after
        return np.stack([line, np.broadcast_to(whole[known].mean(0), line.shape)]).reshape(2, -1)

    # A single slice is copied. With nothing to test that on, the forecast is that it tells nothing.
    tried, truth, trust = np.zeros((2, slices.size)), slices.ravel(), np.full(2, 0.5)
    if len(slices) > 1:
        folds = [hold_out(present, rng) for _ in range(_FOLDS)]
        tried = np.hstack([guesses(present & ~held, held) for held in folds])
        truth = np.hstack([whole[held].ravel() for held in folds])
        trust = _blend(tried, truth)
    whole[~present] = (trust @ guesses(present, ~present)).reshape(-1, *slices.shape[1:])
    return Completed(np.moveaxis(whole, 0, axis), *_forecast(trust @ tried, truth, whole[~present]))
