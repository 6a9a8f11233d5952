"""What the slices since the tracker's last update say about its blocks."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxbtd._core.contractions import divide, gram, power
from jaxbtd._solver.problem import Problem
from jaxbtd._tracker.state import Internals, TrackerOptions

# Mean squared coefficients, in noise variances. What a new block leaks into an old one is about 1.
_PRESENT, _LIVELY, _PARALLEL = 8.0, 50.0, 3.0
_FEWEST_SLICES_TO_MERGE = 12


def pending_problem(inner: Internals, options: TrackerOptions) -> Problem:
    """The pending slices as an (I, J, W) problem, in which the stale ones are empty."""
    fresh = jnp.arange(options.capacity) < inner.watch.pending
    y, observed = jnp.moveaxis(inner.pending.slices, 0, 2) * fresh, inner.pending.observed
    if observed is None:
        return Problem(y)
    real = inner.watch.noise.dtype
    least_scale = jnp.full(len(fresh), 0.1, real) if options.robust else None
    levels = inner.noise.levels if options.robust else None
    return Problem(y, (jnp.moveaxis(observed, 0, 2) & fresh).astype(real), least_scale, pixel_noise=levels)


def _standard_c(inner: Internals) -> Array:
    """The pending rows of C over their noise, with zeros for the stale ones."""
    fresh = jnp.arange(len(inner.pending.c)) < inner.watch.pending
    variance = jnp.diagonal(inner.blocks.inverse_grams[1]).real * power(inner.noise.levels).mean()
    return divide(inner.pending.c * fresh[:, None], jnp.sqrt(variance))


def present_blocks(inner: Internals) -> Bool[Array, " R"]:
    """Blocks that the pending slices hold."""
    return power(_standard_c(inner)).sum(0) > _PRESENT * inner.watch.pending


def merging_blocks(inner: Internals, options: TrackerOptions) -> Bool[Array, " R"]:
    """Blocks whose time course is a multiple of another's, so that the two are one block.

    Slow time courses all look alike in a short window, so only lively ones are judged.
    """
    c, count, ranks = _standard_c(inner), inner.watch.pending, inner.blocks.ranks
    products = gram(c)
    energy = jnp.diagonal(products).real
    # The energy of the stronger one that the other does not explain, over that difference's noise.
    unexplained = power(c[:, :, None] - c[:, None] * divide(products.T, energy)).sum(0)
    parallel = unexplained < _PARALLEL * count * (1 + divide(energy[:, None], energy))
    steps = power(jnp.diff(c, axis=0)) * (jnp.arange(1, len(c)) < count)[:, None]
    lively = (steps.sum(0) > _LIVELY * count) & (count >= _FEWEST_SLICES_TO_MERGE)
    fits = (ranks[:, None] + ranks <= options.max_rank) & ~jnp.eye(len(ranks), dtype=bool)
    return (parallel & fits & jnp.outer(lively, lively)).any(1)
