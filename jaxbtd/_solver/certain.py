"""When the quick answer is beyond doubt, so that no search could do better."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbtd._core.contractions import (
    any_nonzero,
    column_energy,
    combine_slices,
    divide,
    gram,
    join,
    multiply_factors,
    power,
)
from jaxbtd._noise.spectrum import LEEWAY, noise_edge
from jaxbtd._runtime.staging import stage
from jaxbtd._solver.slicewise import inverse_gram
from jaxbtd._solver.solution import Solution

SPARE_SLICES = 10


def _apart(columns: Array) -> Float[Array, " N"]:
    """The energy of the part of each column that the others lack."""
    return divide(1.0, jnp.diagonal(inverse_gram(gram(columns))).real)


@stage()
def is_certain(
    quick: Solution, observed: Float[Array, "I J K"] | None, room: int
) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether it is, and whether the tensor is roomy, so that its noise shows beside the blocks.

    It is roomy with many more slices than there can be blocks, or if the slices beyond the blocks hold more
    entries than `room` terms could fit. The blocks then have no rival if they leave only that noise, and each
    column of the taller of A and B has a part above the noise that the others lack.
    """
    (a, b, _), c = quick.model, quick.model.c * quick.slice_weights[:, None]
    rows, cols, slices = a.shape[1], b.shape[1], (quick.slice_weights > 0).sum(dtype=c.real.dtype)
    blocks = (quick.ranks > 0).sum(dtype=slices.dtype)
    roomy = (slices >= len(a) + SPARE_SLICES) | (
        (slices - blocks) * rows * cols > room * (rows + cols + slices)
    )
    precision = _apart(c)[:, None] * quick.pixel_weights.mean()

    def stand_apart(own: Array, other: Array) -> Array:
        energy = _apart(join(own)).reshape(len(own), -1) * column_energy(other) * precision
        return ((energy > noise_edge(rows, cols)) | ~any_nonzero(own, 1)).all()

    unique = (blocks <= 1) | (stand_apart(a, b) if rows >= cols else stand_apart(b, a))
    if observed is not None:  # a block that lives in the holes is not what its energy says
        maps = power(multiply_factors(a, b))
        seen = (combine_slices(observed, power(c)) * maps).sum((1, 2))
        unique &= (LEEWAY * seen >= observed.mean() * maps.sum((1, 2)) * power(c).sum(0)).all()
    return (roomy & unique & quick.converged & ~quick.misfit & ~quick.exceeds_caps) | (slices == 0), roomy
