"""`separate`: the sources that a recording mixes, with nothing to tune."""

from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float, Inexact, Int

from jaxbtd._core.checks import as_count, check_number, unmask, working_dtype
from jaxbtd._core.display import listing
from jaxbtd._runtime.threads import one_blas_thread
from jaxbtd._runtime.tracing import is_direct
from jaxbtd._signals.routes import find_sources
from jaxbtd._signals.sources import Sources

_FEWEST_SAMPLES = 8


class Separated(NamedTuple):
    """What `separate` returns, with the strongest source first. Read the fields by name: more may follow."""

    sources: Inexact[Array, "T R"]
    """The waveforms, in the units of x. They have no gaps."""
    mixing: Inexact[Array, "K R"]
    """Each column has length 1, and its largest entry is positive."""
    ranks: Int[Array, " R"]
    """The rank of each source's Hankel matrix, which is its number of poles. A real tone has two."""
    poles: Complex[Array, "R L"]
    """The z of each source's terms z^t, the strongest first. Zero beyond its rank, as in the next two."""
    frequencies: Float[Array, "R L"]
    """In Hz, or in cycles a sample if no rate was given."""
    decay_times: Float[Array, "R L"]
    """The seconds, or samples, in which a term falls by a factor of e. Negative for one that grows."""
    offsets: Inexact[Array, " K"]
    """Each sensor's constant."""
    exponential: bool
    """Whether the recording is a few exponentials and noise. If not, the sources are its independent
    components, and the ranks and poles describe only the part that holds 90% of each Hankel matrix."""
    relative_error: Float[Array, ""]
    """The norm of what the sources leave unexplained, over that of the centred x."""
    rate: float | None
    """As it was given."""

    def __repr__(self) -> str:
        return listing(
            self,
            "ranks exponential relative_error rate",
            "sources mixing offsets",
            "poles frequencies decay_times",
        )


def separate(x: ArrayLike, *, rate: float | None = None, max_sources: int | None = None) -> Separated:
    """Find the sources in x[t, k] = sum_r mixing[k, r] sources[t, r] + offsets[k] + noise.

    A sum of L damped exponentials has a Hankel matrix of rank L, so the sensors' Hankel matrices are the
    slices of a tensor with one block for each source. The blocks are fitted through their poles, to the
    samples themselves, and the description length chooses the poles and which of them form a source. There
    may be more sources than sensors. A recording that is not a few exponentials is split into at most K
    independent components instead, and `exponential` is then False.

    Args:
        x: (T, K), samples by sensors, real or complex. NaN, or a masked array, marks what is missing.
        rate: samples a second. It sets only the units of `frequencies` and `decay_times`.
        max_sources: keep at most this many, the strongest.

    Raises:
        ValueError, TypeError: for input that cannot be used, and under jit, vmap or grad.
    """
    if not is_direct():
        raise TypeError(
            "separate chooses among fits, so it needs concrete input and cannot run under jit, vmap or grad: "
            "call it outside"
        )
    if rate is not None:
        check_number(rate, "rate", positive=True)
    most = None if max_sources is None else as_count(max_sources, "max_sources")
    values, observed, dtype = _checked(x)
    # All in units of the largest entry, where no square overflows.
    unit = np.abs(values).max() or 1.0
    if not np.finfo(dtype).tiny <= unit <= np.finfo(dtype).max / (4 * values.shape[1]):
        raise ValueError(
            f"x reaches {unit:.1e}, which {dtype} cannot hold: rescale it, or turn on jax_enable_x64"
        )
    values /= unit
    first = values[observed.argmax(0), np.arange(values.shape[1])]
    live = ((values != first) & observed).any(0)
    means = np.where(live, values.sum(0) / observed.sum(0).clip(1), first)
    values = np.where(observed, values - means, 0)
    with one_blas_thread():
        found, exponential = find_sources(values, observed, live, dtype)
    found = _strongest(found, most)
    left = observed * (values - found.waveforms @ found.mixing.T - found.offsets)
    error = float(np.linalg.norm(left) / (np.linalg.norm(values) or 1))
    found = found._replace(waveforms=found.waveforms * unit, offsets=(found.offsets + means) * unit)
    return _result(found, exponential, error, None if rate is None else float(rate), dtype)


def _checked(x: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.dtype]:
    """x in double precision with zeros in its gaps, where it was observed, and the type to work in."""
    x, unmasked = unmask(x)
    x = np.asarray(x)
    dtype = working_dtype(x.dtype, "x")
    if x.ndim not in (1, 2) or not x.size:
        raise ValueError(f"x must be (T, K), samples by sensors, but has shape {x.shape}")
    values = x.reshape(len(x), -1).astype(np.result_type(dtype, float))
    if len(x) < _FEWEST_SAMPLES or values.shape[1] > 4 * len(x):
        advice = "pass x.T" if values.shape[1] > len(x) else f"it needs at least {_FEWEST_SAMPLES} samples"
        raise ValueError(f"x must be (T, K), samples by sensors, but has shape {x.shape}: {advice}")
    observed = ~np.isnan(values) & (True if unmasked is None else unmasked.reshape(values.shape))
    values[~observed] = 0
    if count := np.isinf(values).sum():
        raise ValueError(
            f"x holds Inf in {count} of its {x.size} entries: write NaN where a sample is missing"
        )
    if not observed.any():
        raise ValueError("every entry of x is missing")
    return values, observed, dtype


def _strongest(found: Sources, most: int | None) -> Sources:
    """The sources in order of their energy, which the waveforms carry."""
    peaks = found.mixing[np.abs(found.mixing).argmax(0), np.arange(len(found.rates))]
    scales = peaks * np.linalg.norm(found.mixing / peaks, axis=0)
    waveforms = found.waveforms * scales
    order = np.argsort(-np.linalg.norm(waveforms, axis=0))[:most]
    mixing = found.mixing / scales
    return Sources(waveforms[:, order], mixing[:, order], found.offsets, [found.rates[r] for r in order])


def _result(
    found: Sources, exponential: bool, error: float, rate: float | None, dtype: np.dtype
) -> Separated:
    ranks = np.array([len(own) for own in found.rates], np.int32)
    used = np.arange(ranks.max(initial=0)) < ranks[:, None]
    rates = np.zeros(used.shape, complex)
    rates[used] = np.concatenate([[], *found.rates])
    real = np.finfo(dtype).dtype
    with np.errstate(divide="ignore", over="ignore"):  # an undamped pole takes for ever
        decay_times = np.where(used, 1 / (0 - rates.real * (rate or 1)), 0).astype(real)
    arrays = (
        found.waveforms.astype(dtype),
        found.mixing.astype(dtype),
        ranks,
        (used * np.exp(rates)).astype(np.result_type(dtype, np.complex64)),
        (rates.imag / (2 * np.pi) * (rate or 1)).astype(real),
        decay_times,
        found.offsets.astype(dtype),
    )
    return Separated._make((*jax.device_put(arrays), exponential, jax.device_put(real.type(error)), rate))
