"""The denoising half of `restore`."""

import jax
import numpy as np

from jaxbtd._core.checks import as_seed
from jaxbtd._core.linalg import roundoff
from jaxbtd._core.model import reconstruct
from jaxbtd._decompose.decompose import decompose
from jaxbtd._restore.shrink import Shrunk, shrink
from jaxbtd._runtime.tracing import known
from jaxbtd._solver.starts.slice_space import slice_space
from jaxbtd._solver.uniqueness import parameter_count

BLOCKS, RANK = 12, 10
# Whatever the slices hold beyond so many dimensions counts as noise.
_DIMENSIONS = 48
_FEW_SLICES = 60
# Fewer entries cannot show what is noise, and nor can a single fibre.
_FEWEST_ENTRIES = 100


def denoise(y: np.ndarray) -> tuple[np.ndarray, float]:
    """A complete tensor in moderate units without its noise, and the expected squared error of that."""
    if y.size < _FEWEST_ENTRIES or y.size == max(y.shape):
        return y, 0.0
    data = jax.device_put(y)
    # Many slices vouch for each other's noise, and need not be searched one by one as matrices.
    slices = jax.device_put(y.reshape(-1, 1, y.shape[2])) if y.shape[2] > _FEW_SLICES else data
    space = slice_space(slices, _DIMENSIONS, as_seed(None))
    variance = np.asarray(space.variance)
    # A slice's noise is never put below the roundoff of its energy, even if it has none.
    energy = np.mean(np.abs(y) ** 2, (0, 1))
    noisy = variance > 4 * roundoff(y.dtype) * np.maximum(energy, np.median(energy))
    if not noisy.any():
        return y, 0.0

    def akaike(candidate: Shrunk) -> float:
        errors = (np.abs(y - candidate.estimate) ** 2).sum((0, 1), dtype=float)
        return (errors[noisy] / variance[noisy]).sum() + 2 * candidate.parameters

    shrunk, dimension = known(shrink(data, space))
    candidates = [shrunk]
    if 0 < dimension <= BLOCKS:
        fit = decompose(data, max_blocks=BLOCKS, max_rank=RANK)
        if not any(known((fit.block_cap_reached, fit.rank_cap_reached))):
            parameters = known(parameter_count(known(fit.ranks), y.shape))
            candidates += [Shrunk(known(reconstruct(fit.model)), parameters, parameters * variance.mean())]
    best = min(candidates, key=akaike)
    return np.where(noisy, best.estimate, y), float(best.risk)
