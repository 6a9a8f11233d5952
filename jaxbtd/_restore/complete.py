"""The completing half of `restore`: several fits and the holes' neighbours, blended on held-out entries."""

from typing import NamedTuple

import numpy as np

from jaxbtd._noise.spectrum import LEEWAY
from jaxbtd._restore.fits import fit_models
from jaxbtd._restore.holes import between, hold_out, kinds
from jaxbtd._restore.origin import mean_of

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


def _trust(
    rehearsal: np.ndarray, truth: np.ndarray, guesses: np.ndarray, nearby: list[int], exact: int | None
) -> np.ndarray:
    """The blend of the guesses, or of the `nearby` values alone if the models fail on the real holes.

    A lattice, such as a checkerboard, fixes a model's other observed entries and none of the hidden ones.
    """
    trust, local = _blend(rehearsal, truth), np.zeros(len(guesses), truth.real.dtype)
    if exact is not None:
        # A blend's weights fit the held-out noise, so it must beat the found ranks by more than that.
        step, left = (
            np.abs(x).astype(float) ** 2
            for x in (trust @ rehearsal - rehearsal[exact], truth - trust @ rehearsal)
        )
        if step.sum() ** 2 < LEEWAY * np.count_nonzero(trust) * (step @ left):
            trust = np.eye(len(trust), dtype=trust.dtype)[exact]
    local[nearby] = _blend(rehearsal[nearby], truth)
    expected, found = (np.abs((trust - local) @ x).mean() for x in (rehearsal, guesses))
    return local if guesses.shape[1] > len(truth) and found > _DISCORD * expected else trust


def complete(
    y: np.ndarray, observed: np.ndarray, blank: np.ndarray, room: tuple, rng: np.random.Generator
) -> Completed:
    """Fill the holes of y, which has data in every slice. Those in the `blank` background are filled already.

    Solvers see it padded to the shape `room`, so that what is missing does not change their programs.
    """
    holes, values = ~observed & ~blank, y[observed]
    settled = np.sum(np.abs(y[~observed & blank]) ** 2, dtype=float)
    if not holes.any() or (values == values[0]).all():
        return Completed(np.where(holes, values[0], y), 0.0, settled + holes.sum() * abs(values[0]) ** 2)
    held = hold_out(observed, rng)
    known = observed & ~held
    scale, tried, final, exact = fit_models(y, known, held, blank, room, rng)
    x = scale.forth(y)
    weights = _blend(np.stack([estimate[held] for estimate in tried]), x[held])
    rehearsal, guesses = (
        _guesses(x, tried, weights, known, held),
        _guesses(x, final, weights, observed, holes),
    )

    # Each kind of hole has its own blend: of a hidden fibre, say, a free map knows nothing.
    held_kind, hole_kind = kinds(known)[held], kinds(observed)[holes]
    values, sums = y[holes], np.array([0, settled])
    real, models = ~blank[held] | blank[held].all(), np.stack([each[observed] for each in final])
    for kind in np.unique(hole_kind):
        alike, own = real & (held_kind == kind), hole_kind == kind
        alike = alike if alike.any() else real
        nearby = [len(tried) + 2 * axis for axis in range(3) if axis != kind]
        trust = _trust(rehearsal[:, alike], x[held][alike], guesses[:, own], nearby, exact)
        guess, truth = trust @ rehearsal[:, alike], y[held][alike]
        # At an observed entry the models' blend stands in for the neighbours.
        fitted = (trust[: len(final)] + trust[len(final) :].sum() * weights) @ models
        fair = scale.calibrated(guess, truth, fitted, y[observed])
        values[own] = fair.back(trust @ guesses[:, own])
        sums += _forecast(fair.back(guess), truth, values[own])
    filled = y.copy()
    filled[holes] = values
    return Completed(filled, *sums)


def bridge(y: np.ndarray, present: np.ndarray, axis: int, rng: np.random.Generator) -> Completed:
    """Put back the slices along an axis that are not `present`, of which low rank says nothing.

    Each is a blend of the line between its neighbours and of the mean slice.
    """
    if present.all():
        return Completed(y, 0.0, 0.0)
    mean = mean_of(y)
    slices = np.moveaxis(y - mean, axis, 0)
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
    tried, truth, trust = np.full((2, slices.size), -mean), slices.ravel(), np.full(2, 0.5)
    if len(slices) > 1:
        folds = [hold_out(present, rng) for _ in range(_FOLDS)]
        tried = np.hstack([guesses(present & ~held, held) for held in folds])
        truth = np.hstack([whole[held].ravel() for held in folds])
        trust = _blend(tried, truth)
    whole[~present] = (trust @ guesses(present, ~present)).reshape(-1, *slices.shape[1:])
    whole += mean
    whole[present] = np.moveaxis(y, axis, 0)
    return Completed(
        np.moveaxis(whole, 0, axis), *_forecast(mean + trust @ tried, mean + truth, whole[~present])
    )
