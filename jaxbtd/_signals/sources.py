"""The sources of a recording, by either route: as sums of exponentials, or as broadband signals."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import toeplitz

from jaxbtd._noise.spectrum import SIGMAS
from jaxbtd._signals.gaps import filled
from jaxbtd._signals.grouping import group
from jaxbtd._signals.model import Fitted
from jaxbtd._signals.powers import powers_of, waveforms
from jaxbtd._signals.prediction import autocorrelations, best_predictors
from jaxbtd._signals.proposals import shift_poles
from jaxbtd._signals.samples import Samples
from jaxbtd._signals.unmixing import unmix

_HELD_BY_RANK = 0.9


class Sources(NamedTuple):
    """The samples are about waveforms mixing^T + offsets. No order or scale has been chosen yet."""

    waveforms: np.ndarray
    mixing: np.ndarray
    offsets: np.ndarray
    rates: list[np.ndarray]
    """The logarithms of each source's poles, the strongest first."""


def exponential_sources(samples: Samples, fitted: Fitted, taps: ArrayLike = (1,)) -> Sources:
    """The sources that the poles of an ungrouped model form, before the samples went through a filter."""
    fitted = group(samples, fitted)
    model = fitted.model
    gains = np.polynomial.polynomial.polyval(np.exp(-model.rates), np.asarray(taps))
    model = model._replace(weights=model.weights / gains[:, None])
    paired = model.has_phase(samples) & samples.is_real
    energies = fitted.grams.mean(0).diagonal()[: 2 * len(paired)].reshape(-1, 2).sum(1)
    own = model.rates.real + 1j * np.angle(np.exp(1j * model.rates.imag))
    own.imag = np.abs(own.imag) if samples.is_real else own.imag
    rates = []
    for weights in model.weights.T[1:]:
        poles = np.argsort(-energies * np.abs(weights) ** 2)[: np.count_nonzero(weights)]
        both = np.column_stack([own, own.conj()])[poles]
        rates.append(both[np.column_stack([poles >= 0, paired[poles]])])
    mixing = np.vstack([model.amplitudes[:1], model.mixing[1:]])
    mixing = samples.colour @ (mixing.real if samples.is_real else mixing).T
    courses = waveforms(powers_of(model.rates, samples), model.weights[:, 1:], samples)
    return Sources(courses, mixing[:, 1:], mixing[:, 0], rates)


def _leading_rates(correlations: np.ndarray) -> np.ndarray:
    """Of the fewest directions that hold most of a Hankel matrix, whose Gram matrix these make."""
    energies, vectors = np.linalg.eigh(toeplitz(correlations))
    rank = min(
        1 + np.searchsorted(energies[::-1].cumsum(), _HELD_BY_RANK * energies.sum()), len(energies) - 1
    )
    poles = shift_poles(vectors[:, -rank:])
    lags = np.arange(len(correlations))
    heights = (np.exp(-1j * np.angle(poles)[:, None] * lags) @ (correlations * (1 - lags / len(lags)))).real
    return np.log(np.where(poles == 0, 1e-9, poles))[np.lexsort((-poles.imag, -heights.astype(np.float32)))]


def broadband_sources(samples: Samples) -> Sources:
    """The independent components that are not white Gaussian noise."""
    components = unmix(filled(samples))
    courses = np.asarray(components.values)[:, : samples.length]
    correlations = autocorrelations(np.eye(len(courses)), components.values)
    predictable = best_predictors(components, correlations).beyond_chance(components) > 0
    kurtosis = np.mean(np.abs(courses) ** 4, 1) - (3 if samples.is_real else 2)
    kept = predictable | (np.abs(kurtosis) > max(SIGMAS * np.sqrt(24 / samples.length), 0.5))
    rates = [_leading_rates(own) for own in correlations[kept]]
    return Sources(courses[kept].T, components.colour[:, kept], np.zeros_like(components.colour[:, 0]), rates)
