"""The tracker's bounded summary of the past, and the blocks that are read from it."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact

from jaxbtd._core.contractions import any_nonzero, divide, map_gram, multiply_factors, power
from jaxbtd._core.linalg import orthonormal_columns
from jaxbtd._core.model import BTD
from jaxbtd._solver.canonical import balance
from jaxbtd._solver.starts.structure import resize
from jaxbtd._tracker.project import inverse_grams
from jaxbtd._tracker.state import Blocks


def compressor(c: Inexact[Array, "K R"], live: Bool[Array, " R"]) -> Inexact[Array, "K R"]:
    """Orthonormal columns Q that span the live columns of C, and zeros after them.

    The slices Y conj(Q) with coefficients Q^H C have the same least squares maps as Y, and the same noise.
    """
    basis = orthonormal_columns((c * live)[:, jnp.argsort(~live)])
    return resize(basis, len(live), 1) * (jnp.arange(len(live)) < live.sum())


def normalize(model: BTD, nonnegative: bool) -> BTD:
    """The same tensor from maps of unit norm."""
    size = jnp.sqrt(power(multiply_factors(model.a, model.b)).sum((1, 2)))
    scale = divide(1.0, jnp.sqrt(size))[:, None, None]
    a, b = model.a * scale, model.b * scale
    # Other factors are balanced by the SVD of each recount.
    a, b = balance(a, b) if nonnegative else (a, b)
    return BTD(a, b, model.c * size)


def install(a: Array, b: Array, awake: Bool[Array, " R"], last_maps: Inexact[Array, "R I J"]) -> Blocks:
    """The blocks with these normalized factors."""
    ranks, maps = (any_nonzero(a, 1) & any_nonzero(b, 1)).sum(1, dtype=jnp.int32), multiply_factors(a, b)
    live = ranks > 0
    inverses = inverse_grams(map_gram(maps), live, awake & live)
    return Blocks(a, b, ranks, jnp.where(live[:, None, None], maps, last_maps), awake & live, inverses)
