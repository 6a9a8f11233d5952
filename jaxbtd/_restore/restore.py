"""`restore`: the clean, complete tensor behind noisy data with holes."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from jaxbtd._core.checks import as_data, as_mask, refuse_unusable, unmask
from jaxbtd._core.display import listing
from jaxbtd._restore.complete import bridge, complete
from jaxbtd._restore.denoise import denoise
from jaxbtd._runtime.threads import one_blas_thread
from jaxbtd._runtime.tracing import is_direct


class Restored(NamedTuple):
    """What `restore` returns. Read the fields by name: more may follow."""

    estimate: Inexact[Array, "I J K"]
    """The tensor with its holes filled and its noise removed."""
    expected_error: Float[Array, ""]
    """A forecast of |Y - estimate| / |Y| over the hidden entries, had they been measured with their noise.
    With nothing hidden, of the same over all entries for the clean Y."""

    def __repr__(self) -> str:
        return listing(self, "estimate expected_error")


def restore(y: ArrayLike, mask: ArrayLike | None = None) -> Restored:
    """Estimate X from Y = X + noise, of which only some entries may be known. There is nothing to tune.

    Holes are filled from block-term models that minimize |Y - X|^2 + ridge (|A|^2 + |B|^2 + |C|^2) over
    the observed entries, and from their neighbours. The ridge and the blend are those that best predict
    observed entries held out in the pattern of the holes. Observed entries lose only what looks like
    white noise, whose level may differ from slice to slice.

    Args:
        y: (I, J, K), real, complex or integer.
        mask: (I, J, K), (I, J), or 1 along an axis, True where y was observed. The rest of y is ignored,
            and so is what a NumPy masked array hides. Whole fibres and slices may be missing.

    Raises:
        ValueError, TypeError: for input that cannot be used, and under jit, vmap or grad.
    """
    if not is_direct():
        raise TypeError(
            "restore chooses among fits, so it needs concrete input and cannot run under jit, vmap or grad: "
            "call it outside, or use decompose there"
        )
    y, mask = unmask(y, mask)
    data = as_data(y)
    given = as_mask(mask, data.shape)
    refuse_unusable(y, data, given)
    observed = np.ones(data.shape, bool) if given is None else np.asarray(given)
    if not observed.any():
        raise ValueError("mask hides every entry: it must be True where y was observed")
    values = np.where(observed, data, 0)
    error = 0.0
    if values.any():
        # A power of two, so that entries that are left alone come back exactly.
        unit = np.ldexp(values.real.dtype.type(0.5), np.frexp(np.abs(values).max())[1])
        with one_blas_thread():
            values, error = _restore(values / unit, observed)
        values = values * unit
    return Restored(*jax.device_put((values, np.asarray(error, values.real.dtype))))


def _noise_share(removed: np.ndarray, observed: np.ndarray) -> Any:
    """How much of what denoising removed is noise. That lies in the observed entries alone, while the
    errors of the filling, which look like noise too, lie mostly in the others."""
    inside, outside = (np.mean(np.abs(removed[x]) ** 2) if x.any() else 0 for x in (observed, ~observed))
    return removed.real.dtype.type(1 - (outside / inside) ** 2 if outside < inside else 0)


def _restore(y: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, float]:
    rng = np.random.default_rng(0)
    present = [np.asarray(observed.any(others)) for others in ((1, 2), (0, 2), (0, 1))]
    core = np.ix_(*present)
    filled, error, energy = complete(y[core], observed[core], rng)
    clean, risk = denoise(filled)
    if observed.all():
        error, energy = risk, risk + np.sum(np.abs(clean) ** 2, dtype=float)
    estimate = filled - _noise_share(filled - clean, observed[core]) * observed[core] * (filled - clean)
    for axis in range(3):
        estimate, more_error, more_energy = bridge(estimate, present[axis], axis, rng)
        error, energy = error + more_error, energy + more_energy
    return estimate, (error / energy) ** 0.5 if energy else 1.0
