"""Finding the blocks when entries are missing or may be outliers."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbtd._core.contractions import divide, power
from jaxbtd._core.model import reconstruct
from jaxbtd._core.options import Options
from jaxbtd._core.solves import shrinking
from jaxbtd._noise.outliers import robust_pixel_noise, typical_size
from jaxbtd._noise.spectrum import noise_edge
from jaxbtd._runtime.staging import stage
from jaxbtd._runtime.tracing import either, fixed_point, known, scalar, when
from jaxbtd._solver.problem import Problem
from jaxbtd._solver.refine import SWEEPS_AT_A_TIME, refine
from jaxbtd._solver.solution import Solution, unweighted, weighted
from jaxbtd._solver.starts.images import dominant_blocks, image_coarseness, is_image
from jaxbtd._solver.starts.known_c import blocks_along
from jaxbtd._solver.starts.own_noise import first_model
from jaxbtd._solver.starts.slice_space import slice_space
from jaxbtd._solver.starts.structure import no_blocks
from jaxbtd._solver.starts.subspace import SliceSpace
from jaxbtd._solver.starts.unseen import without_unseen_columns

_MAX_ROUNDS = 20
# Of the noise edge. Shrinkage empties what only the filled-in entries support.
_SHRINKAGE = 0.3
_HARDLY_SEEN = 0.25
# Sweeps of a round where all is seen. Each closes the gap to a pixel's data by the share that is seen of it.
_FEWEST_SWEEPS = 4


class Reading(NamedTuple):
    """How one round is to read the tensor that it has filled in."""

    by_slice: Array
    """The share of each slice that counts."""
    by_pixel: Array
    """How much of each pixel counts, over the usual share."""
    coarseness: Array
    """Only what stands this many times above the noise is seen."""
    shrinkage: Array
    sweeps: Array


def coarse_to_fine(
    problem: Problem, caps: Options, seed: Array, stop_at_images: bool = False, echo: Any = False
) -> Solution:
    """Alternate between filling in the doubtful entries and finding the ranks of the result.

    Errors in the filling look like structure. So each round sees only what would stand out of noise
    of level `blur`, which halves until it reaches the real noise, or with `stop_at_images` the level
    at which the blocks of an image end.
    """

    def run_round(carry: tuple[Solution, Array], index: Array) -> tuple[tuple[Solution, Array], Array]:
        last, blur = carry
        image = known(is_image(last)) if stop_at_images else scalar(False, bool)
        judged = problem
        if problem.least_scale is not None:
            # An image's detail gathers in some pixels, where it would pass for outliers.
            finest = image | ((known(blur) == 0) & (index > 0))
            levels = when(finest, lambda _: _pixel_noise(problem, last), last.pixel_noise)
            judged = problem._replace(pixel_noise=levels)
        filled, by_slice, by_pixel, blur, least_scale = _fill(judged, last, blur, index == 0)
        space = slice_space(filled, caps.max_blocks, seed, rough=known(blur) > 0, echo=echo)
        reading, finer = _reading(space, by_slice, by_pixel, blur, image)

        def read() -> Solution:
            return _fitted(judged._replace(least_scale=least_scale), filled, space, caps, reading, seed)

        def dominant() -> Solution:
            found = dominant_blocks(space, caps)
            return found._replace(pixel_noise=_pixel_noise(problem, found))

        final = image & (known(finer) == 0)
        solution = either(final, dominant, read) if stop_at_images else read()
        settled = (known(blur) == 0) & known(_same_ranks(solution.ranks, last.ranks))
        return (solution, finer), (final & known(is_image(solution))) | (settled & ~final)

    first = unweighted(no_blocks(problem.y.shape, problem.y.dtype, caps))
    found = fixed_point(run_round, (first, scalar(0, np.finfo(problem.y.dtype).dtype)), _MAX_ROUNDS)[0][0]
    if caps.ranks is not None:
        return found
    doubtful = known(_has_unseen_pixels(problem)) & ~known(found.exceeds_caps)
    if stop_at_images:
        doubtful &= ~known(is_image(found))
    return when(doubtful, lambda found: without_unseen_columns(found.weighing(problem), found), found)


def _fitted(
    problem: Problem, filled: Array, space: SliceSpace, caps: Options, reading: Reading, seed: Array
) -> Solution:
    """The first model of the `filled` tensor, which has this `space`, after a few sweeps on the problem."""
    by_slice, by_pixel, coarseness, shrinkage, sweeps = reading
    start, view = first_model(filled, space, known(by_pixel) > 0, caps, coarseness, seed)
    if problem.c is not None:
        start = blocks_along(problem.c, filled, view, caps, coarseness)
    solution = weighted(start, view, by_slice, by_pixel)
    if problem.pixel_noise is not None:
        solution = solution._replace(pixel_noise=problem.pixel_noise)
    arguments = solution.weighing(problem), start.model, solution.slice_weights, shrinking(shrinkage)
    return solution._replace(**refine(*arguments, max_sweeps=sweeps)._asdict())


@stage()
def _has_unseen_pixels(problem: Problem) -> Array:
    counts = jnp.sum(problem.weights(jnp.zeros_like(problem.y)), 2)
    return counts.min() < _HARDLY_SEEN * counts.mean()


@stage("measuring the noise")
def _pixel_noise(problem: Problem, last: Solution) -> Array:
    return robust_pixel_noise(problem.y - reconstruct(last.model), problem.observed)


@stage("filling in")
def _fill(problem: Problem, last: Solution, blur: Array, first: Array) -> tuple:
    """The filled tensor, what counts of each slice and pixel, this round's blur, and its least scale."""
    rows, cols, slices = problem.y.shape
    filled, weights = _tolerating(problem, 2 * blur, last.ranks).fill(reconstruct(last.model))
    by_slice = weights.mean((0, 1))
    by_pixel = divide(weights**2 @ divide(1.0, by_slice), (by_slice > 0).sum())
    blur = jnp.where(first, jnp.sqrt(power(filled).sum() / noise_edge(rows * cols, slices)) / 2, blur)
    return (
        filled,
        by_slice,
        by_pixel,
        blur,
        _tolerating(problem, blur, jnp.maximum(last.ranks, 1)).least_scale,
    )


@stage()
def _reading(
    space: SliceSpace, by_slice: Array, by_pixel: Array, blur: Array, image: Array
) -> tuple[Reading, Array]:
    """How to read the filled tensor under this blur, and the next round's blur."""
    finest = jnp.where(image, image_coarseness(space.span.slices, blur), 1)
    coarseness = jnp.maximum(divide(blur, jnp.sqrt(typical_size(space.variance))), finest)
    shrinkage = _SHRINKAGE * coarseness * jnp.sqrt(by_slice.mean() * noise_edge(*by_pixel.shape))
    least_seen = jnp.where(image, 1, by_pixel.min() * typical_size(by_slice))
    sweeps = jnp.clip(_FEWEST_SWEEPS / least_seen, _FEWEST_SWEEPS, SWEEPS_AT_A_TIME).astype(jnp.int32)
    finer = jnp.where(coarseness > 2 * finest, blur / 2, 0)
    return Reading(by_slice, by_pixel, coarseness, shrinkage, sweeps), finer


@stage()
def _same_ranks(ranks: Array, others: Array) -> Array:
    return (jnp.sort(ranks) == jnp.sort(others)).all()


def _tolerating(problem: Problem, blur: Array, ranks: Array) -> Problem:
    """The problem in which structure that this blur hides is not mistaken for outliers."""
    if problem.least_scale is None:
        return problem
    hidden = blur * jnp.sqrt(noise_edge(*problem.y.shape[:2]) * ranks.sum() / problem.y.size)
    return problem._replace(least_scale=jnp.maximum(problem.least_scale, hidden))
