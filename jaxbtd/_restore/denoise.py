"""The denoising half of `restore`: shrunk maps and a few blocks, blended as far as each lowers the risk."""

from typing import NamedTuple

import jax
import numpy as np

from jaxbtd._core.linalg import roundoff
from jaxbtd._core.model import reconstruct
from jaxbtd._decompose.decompose import decompose
from jaxbtd._noise.spectrum import LEEWAY
from jaxbtd._restore.origin import centred
from jaxbtd._restore.shrink import shrink
from jaxbtd._restore.whiten import Whitened
from jaxbtd._restore.whitening import inverse, white_noise
from jaxbtd._runtime.staging import stage
from jaxbtd._runtime.tracing import known, scalar
from jaxbtd._solver.criterion import description_length
from jaxbtd._solver.uniqueness import parameter_count

# Fewer entries cannot show what is noise, and nor can a single fibre.
_FEWEST_ENTRIES = 100
# The shrinker's response to noise is probed with so much more of it.
_PROBE = 0.1
# With more than this share in the blend, the shrunk maps' risk stands for the whole.
_MOSTLY = 0.75

_parameter_count, _description_length = stage()(parameter_count), stage()(description_length)


class Blocks(NamedTuple):
    """What `decompose` makes of a tensor."""

    estimate: np.ndarray
    parameters: float
    capped: bool


class Denoised(NamedTuple):
    """A tensor without its noise."""

    estimate: np.ndarray
    risk: float = 0.0
    """Its expected squared error."""
    shared: bool = False
    """A few blocks are all the signal, and neighbours share the noise, so holes were filled with it too."""


def few_blocks(y: np.ndarray, counted: np.ndarray) -> Blocks:
    """The fit to the `counted` entries at the ranks that they show."""
    present = [counted.any(others, keepdims=True) for others in ((1, 2), (0, 2), (0, 1))]
    # Whole rows, columns and slices of zeros change no rank, and need no mask.
    whole = (counted == (present[0] & present[1] & present[2])).all()
    fit = decompose(y * counted, mask=None if whole else counted)
    parameters = _parameter_count(fit.ranks, tuple(scalar(x.sum()) for x in present))
    capped = any(known((fit.block_cap_reached, fit.rank_cap_reached)))
    return Blocks(np.asarray(reconstruct(fit.model)), float(parameters), capped)


def _energy(x: np.ndarray) -> float:
    return float(np.sum(np.abs(x) ** 2, dtype=float))


def _noisy_slices(y: np.ndarray, white: Whitened) -> np.ndarray:
    """A slice's noise is never put below the roundoff of its energy, even if it has none."""
    whitening, energy = white.whitening, np.mean(np.abs(y) ** 2, (0, 1))
    slices = whitening.slices**2
    variance = white.space.variance * (slices.mean() if whitening.echo else slices)
    least = LEEWAY * roundoff(y.dtype) * np.maximum(energy, np.median(energy))
    return variance * np.mean(whitening.pixels**2) > least


def _shrunk(white: Whitened, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The estimate from shrunk maps, what it would take in of this `noise`, and its risk."""
    tensor, space, whitening = white
    plain, probed = (
        known(shrink(jax.device_put(x), space)) for x in (tensor, tensor + _PROBE * whitening.forth(noise))
    )
    response = (probed.estimate - plain.estimate) / _PROBE
    taken = whitening.back(response)
    # The error lies where the noise is taken in, and so changes as much on the way back.
    stretch = (
        _energy(taken) / _energy(response)
        if response.any()
        else _energy(noise) / noise.size / space.variance.mean()
    )
    return whitening.back(plain.estimate), taken, float(plain.risk * stretch)


def _share(left: np.ndarray, step: np.ndarray, freedom: float, entries: float, capped: bool) -> float:
    """How far to go from the blocks, which leave so much, along a step with so many degrees of freedom.

    Both are in units of the noise. Stein's estimate of the risk is |left - share step|^2 + 2 share freedom.
    """
    if not capped and freedom > 0:
        # The blocks had room for more, so the step may hold only what was chosen to fit the noise.
        sums = _energy(left - step), _energy(left), entries, freedom
        if _description_length(*(scalar(x, left.real.dtype) for x in sums)).item() >= 0:
            return 0.0
    return float(np.clip((np.vdot(step, left).real - freedom) / (_energy(step) or 1), 0, 1))


def denoise(
    y: np.ndarray, observed: np.ndarray, blank: np.ndarray, rng: np.random.Generator, forecast: bool
) -> Denoised:
    """A tensor in moderate units without its noise. The risk is only measured in full with `forecast`.

    Its holes have been filled. The `blank` entries are ignored, and come back as they are.
    """
    counted, entries = observed & ~blank, np.count_nonzero(~blank)
    longest = max(np.count_nonzero((~blank).any(others)) for others in ((1, 2), (0, 2), (0, 1)))
    if entries < _FEWEST_ENTRIES or entries == longest or (y[counted] == y[counted][:1]).all():
        return Denoised(y)
    white, origin = centred(y, observed, blank)
    changed, level = _noisy_slices(y * ~blank, white) & ~blank, np.sqrt(white.space.variance)
    if not changed.any():
        return Denoised(y)
    noise = white.whitening.noise(white_noise(y, rng) * level) * counted
    shrunk, taken, risk = _shrunk(white, noise)
    blocks = few_blocks(y - origin, counted)

    def even(x: np.ndarray) -> np.ndarray:
        return white.whitening.forth(x * (counted & changed)) * inverse(level)

    step = shrunk - blocks.estimate
    probe = even(noise)
    # Where the noise fills only some directions, as after interpolation, fewer parameters meet it.
    freedom = np.vdot(probe, even(taken)).real - blocks.parameters * _energy(probe) / counted.sum()
    share = _share(even(y - origin - blocks.estimate), even(step), freedom, _energy(probe), blocks.capped)
    if blocks.capped:  # their own risk is unknown, but the best blend's lies this far below the maps'
        risk = max(risk - (1 - share) ** 2 * _energy(step * changed), risk / 2)
    elif forecast and share < _MOSTLY:
        again = few_blocks(blocks.estimate + noise, counted).estimate
        risk = share * risk + (1 - share) * min(risk, _energy((again - blocks.estimate) * changed))
    shared = bool(white.whitening.filters or white.whitening.echo) and share < _MOSTLY and not blocks.capped
    return Denoised(np.where(changed, origin + blocks.estimate + share * step, y), risk, shared)
