"""Dropping the columns that live only where pixels were hardly seen.

Filling in gives such pixels the model's own values, so a column that has strayed there confirms itself.
It is exposed by fitting the map again without it, to the seen pixels alone.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxbtd._core.contractions import combine_slices, divide, multiply_factors, power
from jaxbtd._core.linalg import map_triplets
from jaxbtd._core.model import BTD, reconstruct
from jaxbtd._noise.spectrum import noise_edge
from jaxbtd._runtime.staging import stage
from jaxbtd._runtime.tracing import fixed_point, select
from jaxbtd._solver.problem import Problem
from jaxbtd._solver.solution import Solution
from jaxbtd._solver.starts.structure import leading_factors

_SWEEPS, _GRADIENT_STEPS = 40, 4


def _fit_rows(maps: Array, weights: Array, a: Array, b: Array) -> Array:
    """A few steps of conjugate gradients on each row of A by itself, as each has weights of its own."""
    preconditioner = divide(1.0, weights @ power(b))

    def improve(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        a, residual, direction, last = carry
        slope = residual @ b.conj()
        size = (preconditioner * power(slope)).sum(2, keepdims=True)
        direction = preconditioner * slope + divide(size, last) * direction
        moved = multiply_factors(direction, b)
        length = divide((slope.conj() * direction).real.sum(2), (weights * power(moved)).sum(2))[..., None]
        return a + length * direction, residual - length * weights * moved, direction, size

    start = a, weights * (maps - multiply_factors(a, b)), jnp.zeros_like(a), jnp.zeros_like(a[..., :1].real)
    return lax.fori_loop(0, _GRADIENT_STEPS, improve, start)[0]


def _weighted_fit(
    maps: Inexact[Array, "R I J"], weights: Float[Array, "R I J"], a: Array, b: Array, ranks: Array
) -> tuple[Array, Array, Float[Array, " R"]]:
    """Factors of these ranks, from those of A B^T on, and the weighted squared error that they leave."""

    def sweep(_: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        a = _fit_rows(maps, weights, *factors)
        return a, _fit_rows(maps.mT, weights.mT, factors[1], a)

    a, b = lax.fori_loop(
        0, _SWEEPS, sweep, leading_factors(map_triplets(multiply_factors(a, b)), ranks, a.shape[2])
    )
    return a, b, (weights * power(maps - multiply_factors(a, b))).sum((1, 2))


@stage("judging the ranks", hot=True)
def without_unseen_columns(problem: Problem, solution: Solution) -> Solution:
    """The solution without the columns whose loss costs the seen entries no more than noise would."""
    (a, b, c), residual = solution.model, problem.y - reconstruct(solution.model)
    counted, gain = problem.weights(residual), solution.slice_weights[:, None]
    # Each map as the entries show it, with the other blocks taken out, and how well each pixel shows it.
    shown = combine_slices(counted * residual, c * gain**2)
    precision = combine_slices(counted, power(c * gain))
    maps = multiply_factors(a, b) + divide(shown, precision)
    weights = precision * solution.pixel_weights

    def drop(carry: tuple[Array, ...], index: Array) -> tuple[tuple, Array]:
        *factors, error, ranks = carry
        fewer = jnp.maximum(ranks - (index > 0), 0)
        *trial, trial_error = _weighted_fit(maps, weights, factors[0], factors[1], fewer)
        freedom = (weights > 0).sum((1, 2)) - ranks * (sum(maps.shape[1:]) - ranks)
        variance = jnp.maximum(divide(error, freedom), 1)
        taken = (index == 0) | (
            (fewer < ranks) & (trial_error - error < variance * noise_edge(*maps.shape[1:]))
        )
        a, b = select(taken[:, None, None], trial, factors)
        return (a, b, *select(taken, (trial_error, fewer), (error, ranks))), ~taken.any()

    first = a, b, jnp.zeros(len(a), gain.dtype), solution.ranks
    new_a, new_b, _, ranks = fixed_point(drop, first, a.shape[2] + 1)[0]
    return solution._replace(model=BTD(new_a, new_b, c * (ranks > 0)), ranks=ranks)
