"""Undo a mixture of signals that have too many poles to list.

Each source is taken to be Gaussian, with a variance of its own in each tile of time and frequency. So
sources come apart if they differ in their spectra or in when they are active. The tiles' shape is chosen
for each source: brief for a heartbeat, narrow for a hum. The likelihood and its quasi-Newton step are
those of Pham and Cardoso's separation of nonstationary sources.
"""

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
_TILE = 8
# Of a source's mean variance, added to each tile's. Quieter tiles hold mostly the sensors' noise.
_QUIET = 0.02
_MOST_ENTRIES, _FEWEST_PIECES = 2**19, 4
_STARTS, _STEPS, _SETTLED = 4, 100, 3e-4


def _excerpt(values: np.ndarray, length: int) -> np.ndarray:
    """Pieces from all over a long recording. They show the mixing as well as the whole does."""
    piece = _FRAMES[-1]
    count = max(2 ** int(np.log2(_MOST_ENTRIES / piece / len(values))), _FEWEST_PIECES)
    if count * piece >= length:
        return values
    starts = np.linspace(0, length - piece, count).astype(int)
    return values[:, (starts[:, None] + np.arange(piece)).ravel()]


@stage()
def _tilings(values: Inexact[Array, "K N"]) -> Inexact[Array, "F K tiles entries"]:
    """Spectra of half-overlapping frames of each length. Those of real data are split into parts."""
    sensors, size = values.shape
    tilings = []
    for frame in (frame for frame in _FRAMES if frame <= size):
        halves = values.reshape(sensors, -1, frame // 2)
        times = (np.arange(frame) + 0.5) / frame
        # Half a bin's shift makes the positive frequencies of real data exactly half of all.
        window = np.sin(np.pi * times) * np.exp(-1j * np.pi * times) * np.sqrt(2 / frame)
        frames = jnp.concatenate([halves, jnp.roll(halves, -1, 1)], 2)
        spectra = jnp.fft.fft(frames * window.astype(np.result_type(values.dtype, np.complex64)))
        if jnp.iscomplexobj(values):
            tilings.append(spectra.reshape(sensors, -1, _TILE))
        else:
            tiles = spectra[:, :, : frame // 2].reshape(sensors, -1, _TILE)
            tilings.append(jnp.concatenate([tiles.real, tiles.imag], 2))
    return jnp.stack(tilings)


@stage("unmixing", hot=True)
def _descend(tilings: Array, unmixing: Inexact[Array, "K K"]) -> tuple[Array, Float[Array, ""]]:
    """The nearest maximum of the likelihood, and its cost."""
    identity = jnp.eye(len(unmixing), dtype=unmixing.real.dtype)
    level = power(tilings).mean()

    def step(loop: tuple) -> tuple:
        unmixing, _, _, count = loop
        sources = jnp.einsum("rk,fknm->frnm", unmixing, tilings)
        variances = power(sources).mean(3) / level + _QUIET
        costs = jnp.log(variances).mean(2)
        precisions = (costs.argmin(0) == jnp.arange(len(costs))[:, None])[:, :, None] / variances
        scores = jnp.einsum("frnm,fsnm->rs", sources * precisions[..., None], sources.conj())
        slope = scores / (level * sources[0, 0].size) - identity
        slope += _QUIET * precisions.mean(2).sum(0)[:, None] * (unmixing @ unmixing.conj().T)
        curvature = jnp.einsum("frn,fsn->rs", precisions, variances) / variances.shape[2] + _QUIET
        change = (curvature.T * slope - slope.conj().T) / jnp.maximum(curvature * curvature.T - 1, _QUIET)
        change *= 1 - identity
        change /= jnp.maximum(1, 2 * jnp.linalg.norm(change, axis=1).max())
        cost = costs.min(0).sum() / 2 - jnp.linalg.slogdet(unmixing)[1]
        unmixing -= change @ unmixing
        return unmixing / jnp.linalg.norm(unmixing, axis=1, keepdims=True), cost, abs(change).max(), count + 1

    start = unmixing, level, jnp.ones_like(level), 0
    return lax.while_loop(lambda loop: (loop[2] > _SETTLED) & (loop[3] < _STEPS), step, start)[:2]


def unmix(samples: Samples) -> Samples:
    """The sources of samples that have no gaps, in the sensors' place. Each has variance 1."""
    variances, axes = np.linalg.eigh(sensor_products(samples.values) / samples.length)
    kept = variances > resolution(samples.values.dtype) / 64 * variances[-1]
    white = samples.transformed((axes[:, kept] / np.sqrt(variances[kept])).conj().T)
    tilings = _tilings(_excerpt(known(white.values), samples.length))
    # Two sources in equal parts can be a local maximum.
    starts = np.linalg.qr(np.random.default_rng(0).standard_normal((_STARTS, kept.sum(), kept.sum())))[0]
    ends = [known(_descend(tilings, start.astype(samples.values.dtype))) for start in starts]
    return white.transformed(min(ends, key=lambda end: end[1])[0])
