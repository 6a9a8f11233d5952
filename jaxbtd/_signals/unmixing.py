"""Undo a mixture of signals that have too many poles to list.

Each source is taken to be sparse in time and frequency: a coefficient c of its short-time spectrum costs
log(|c|^2 + a constant). So sources come apart if they differ in their spectra or in when they are active.
The frame's length is chosen for each source: brief for a heartbeat, long for a hum. A step solves one
2 x 2 system for each pair of sources, as in Pham's joint diagonalization.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxbtd._core.contractions import power
from jaxbtd._core.linalg import resolution
from jaxbtd._runtime.staging import stage
from jaxbtd._runtime.tracing import known
from jaxbtd._signals.samples import Samples, sensor_products

_FRAMES = (16, 64, 256, 1024, 4096)
# Of a source's mean power. Coefficients below this hold mostly the sensors' noise.
_QUIET = 0.2
_MOST_ENTRIES, _FEWEST_PIECES = 2**18, 4
_STARTS, _STEPS, _SETTLED, _FLAT = 3, 150, 3e-4, 0.02


def _excerpt(values: np.ndarray, length: int) -> np.ndarray:
    """Pieces from all over a long recording. They show the mixing as well as the whole does."""
    piece = _FRAMES[-1]
    count = max(2 ** int(np.log2(_MOST_ENTRIES / piece / len(values))), _FEWEST_PIECES)
    if count * piece >= length:
        return values
    starts = np.linspace(0, length - piece, count).astype(int)
    return values[:, (starts[:, None] + np.arange(piece)).ravel()]


@stage()
def _spectra(values: Inexact[Array, "K N"]) -> Inexact[Array, "F parts K M"]:
    """Of half-overlapping frames of each length. For real data, in real and imaginary parts."""
    sensors, size = values.shape
    spectra = []
    for frame in (frame for frame in _FRAMES if frame <= 2 * size):
        halves = values.reshape(sensors, -1, frame // 2)
        times = (np.arange(frame) + 0.5) / frame
        # Half a bin's shift makes the positive frequencies of real data exactly half of all.
        window = np.sin(np.pi * times) * np.exp(-1j * np.pi * times) * np.sqrt(2 / frame)
        frames = jnp.concatenate([halves, jnp.roll(halves, -1, 1)], 2)
        bins = jnp.fft.fft(frames * window.astype(np.result_type(values.dtype, np.complex64)))
        if jnp.iscomplexobj(values):
            spectra.append(bins.reshape(1, sensors, -1))
        else:
            positive = bins[:, :, : frame // 2].reshape(sensors, -1)
            spectra.append(jnp.stack([positive.real, positive.imag]))
    return jnp.stack(spectra)


@stage("unmixing", hot=True)
def _descend(spectra: Array, unmixing: Inexact[Array, "K K"]) -> tuple[Array, Float[Array, ""]]:
    """The nearest maximum of the likelihood, and its cost."""
    apart = 1 - jnp.eye(len(unmixing), dtype=unmixing.real.dtype)
    spectra /= jnp.sqrt(power(spectra).sum(1).mean())

    def step(loop: tuple) -> tuple:
        unmixing, _, _, count = loop
        sources = unmixing @ spectra
        variances = power(sources).sum(1) + _QUIET
        costs = jnp.log(variances).mean(2)
        best = costs.argmin(0) == jnp.arange(len(costs))[:, None]
        weights = best[:, :, None] / (variances * variances.shape[2])
        slope = ((sources * weights[:, None]) @ sources.conj().mT).sum((0, 1))
        slope += _QUIET * weights.sum((0, 2))[:, None] * (unmixing @ unmixing.conj().T)
        curvature = (weights @ variances.mT).sum(0)
        change = apart * (curvature.T * slope - slope.conj().T) / (curvature * curvature.T - 1).clip(_FLAT)
        change /= jnp.maximum(1, 2 * jnp.linalg.norm(change, axis=1).max())
        cost = costs.min(0).sum() / 2 - jnp.linalg.slogdet(unmixing)[1]
        unmixing -= change @ unmixing
        return unmixing / jnp.linalg.norm(unmixing, axis=1, keepdims=True), cost, abs(change).max(), count + 1

    start = unmixing, apart.sum(), 1 + apart.sum(), 0
    return lax.while_loop(lambda loop: (loop[2] > _SETTLED) & (loop[3] < _STEPS), step, start)[:2]


def unmix(samples: Samples) -> Samples:
    """The sources of samples that have no gaps, in the sensors' place. Each has variance 1."""
    variances, axes = np.linalg.eigh(sensor_products(samples.values) / samples.length)
    kept = variances > resolution(samples.values.dtype) / 64 * variances[-1]
    white = samples.transformed((axes[:, kept] / np.sqrt(variances[kept])).conj().T)
    spectra = _spectra(jax.device_put(_excerpt(known(white.values), samples.length)))
    # Two sources in equal parts can be a local maximum.
    starts = np.linalg.qr(np.random.default_rng(0).standard_normal((_STARTS, kept.sum(), kept.sum())))[0]
    ends = [known(_descend(spectra, start.astype(samples.values.dtype))) for start in starts]
    return white.transformed(min(ends, key=lambda end: end[1])[0])
