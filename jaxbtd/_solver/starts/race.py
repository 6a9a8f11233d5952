"""A few sweeps for each first model that the shape allows, and the choice between them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbtd._core.contractions import power
from jaxbtd._core.model import reconstruct
from jaxbtd._core.options import Options
from jaxbtd._core.solves import shrinking
from jaxbtd._runtime.staging import stage
from jaxbtd._runtime.tracing import either, known, when
from jaxbtd._solver.problem import Problem
from jaxbtd._solver.refine import refine
from jaxbtd._solver.solution import Solution, weighted
from jaxbtd._solver.starts.crowded import dependent_blocks
from jaxbtd._solver.starts.known_c import blocks_along
from jaxbtd._solver.starts.own_noise import first_model
from jaxbtd._solver.starts.structure import Structure
from jaxbtd._solver.starts.subspace import SliceSpace, inverse_noise
from jaxbtd._solver.uniqueness import parameter_count

# The cost of a parameter in units of the noise variance. One that fits noise gains about 2.
PARAMETER_COST = 3.0


class Reading(NamedTuple):
    """How one search for the ranks is to read a complete tensor, some of which may be filled in."""

    by_slice: Array
    """The share of each slice that counts."""
    by_pixel: Array
    """How much of each pixel counts, over the usual share."""
    coarseness: Array
    """Only what stands this many times above the noise is seen."""
    shrinkage: Array
    sweeps: Array


def may_be_crowded(y: Array, options: Options) -> bool:
    """Whether there are so few slices that C may lack full column rank, or nearly so."""
    return 1 < y.shape[2] <= 2 * options.max_blocks


def race(
    problem: Problem, filled: Array, space: SliceSpace, caps: Options, reading: Reading, seed: Array
) -> Solution:
    """The first model that pays best for its parameters. `space` is that of the `filled` tensor."""
    by_slice, by_pixel, coarseness, shrinkage, sweeps = reading
    start, view = first_model(filled, space, known(by_pixel) > 0, caps, coarseness, seed)

    def polish(start: Structure) -> Solution:
        solution = weighted(start, view, by_slice, by_pixel)
        if problem.pixel_noise is not None:
            solution = solution._replace(pixel_noise=problem.pixel_noise)
        arguments = solution.weighing(problem), start.model, solution.slice_weights, shrinking(shrinkage)
        return solution._replace(**refine(*arguments, max_sweeps=known(sweeps))._asdict())

    def challenge(first: Solution) -> Solution:
        to_beat = cost(Problem(filled), first, _inverse_noise(space.variance), coarseness)
        start = dependent_blocks(filled, space.variance, caps, coarseness, to_beat)
        start = start._replace(truncated=known(start.truncated) & known(first.exceeds_caps))
        return when(known(start.ranks).any(), lambda first: better(first, polish(start)), first)

    def better(first: Solution, second: Solution) -> Solution:
        costs = [known(cost(problem, each, second.slice_weights, coarseness)) for each in (first, second)]
        return either(costs[1] < costs[0], lambda: second, lambda: first)

    if problem.c is not None:
        return polish(blocks_along(problem.c, filled, view, caps, coarseness))
    first = polish(start)
    # The cost of a parameter holds for white noise alone.
    return when(~known(view.coloured), challenge, first) if may_be_crowded(filled, caps) else first


_inverse_noise = stage()(inverse_noise)


@stage()
def cost(problem: Problem, solution: Solution, slice_weights: Array, coarseness: Array) -> Array:
    error = power((problem.y - reconstruct(solution.model)) * slice_weights)
    error = error if problem.least_scale is None else jnp.minimum(error, 20 * coarseness**2)
    error = error if problem.observed is None else error * problem.observed
    parameters = parameter_count(solution.ranks, problem.y.shape)
    return jnp.nan_to_num(error.sum() + PARAMETER_COST * coarseness**2 * parameters, nan=jnp.inf)
