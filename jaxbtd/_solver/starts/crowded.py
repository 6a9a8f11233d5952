"""A first model for more blocks than slices, where the slice space cannot tell the blocks apart."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from jaxbtd._core.contractions import divide, power
from jaxbtd._core.linalg import svd
from jaxbtd._core.options import Options
from jaxbtd._noise.spectrum import before_last_gap
from jaxbtd._runtime.staging import stage
from jaxbtd._runtime.tracing import fixed_point, select
from jaxbtd._solver.starts.structure import Structure, members, resize, truncate_maps
from jaxbtd._solver.starts.subspace import exact_space, inverse_noise

_MAX_TERMS = 100


@stage("separating more blocks than slices")
def dependent_blocks(
    y: Inexact[Array, "I J K"],
    variance: Float[Array, " K"],
    options: Options,
    coarseness: Array,
    to_beat: Array,
) -> Structure:
    """Split the tensor into rank-one terms, and join those whose columns of C are parallel.

    The horizontal slices span the matrices b_rl c_r^T, which are that span's members of rank one.
    This needs the ranks to add up to max(I, J) at most. The result is empty if no such model can
    bring the squared error, at unit noise, below `to_beat`.
    """
    transposed = y.shape[0] < y.shape[1]
    white = (y.swapaxes(0, 1) if transposed else y) * inverse_noise(variance)
    space = exact_space(jnp.moveaxis(white, 0, 2), jnp.ones(len(white), variance.dtype))
    size = min(
        len(space.span.basis), sum(options.ranks or [min(options.max_blocks * options.max_rank, _MAX_TERMS)])
    )
    # More terms than there is room for cannot be separated, so no time is spent on them.
    found = before_last_gap(space.span.strength**2, space.span.dimension(coarseness), len(white))
    count = jnp.where(found > size, 0, found) if options.ranks is None else jnp.int32(size)
    count *= space.span.strength**2 @ (jnp.arange(len(space.span.basis)) >= count) < to_beat
    terms, a, noise = members(space.span, size, count, coarseness)
    a = space.lift(a)

    directions = jax.vmap(svd)(terms)[2][:, 0]
    evidence = divide(jnp.arange(size) < count, noise)
    labels, directions, evidence = _cluster(directions, evidence, options)
    leaders = jnp.argsort(-evidence)[: options.max_blocks]
    belongs = (labels == leaders[:, None]) & (evidence[leaders] > 0)[:, None]
    b = jnp.einsum("njk,nk->nj", terms, directions[labels].conj())
    maps = jnp.einsum("rn,in,nj->rij", belongs, a, b)
    c = directions[leaders].T * jnp.sqrt(variance)[:, None]
    blocks = options.max_blocks
    maps = resize(maps.mT if transposed else maps, blocks)
    return truncate_maps(maps, resize(c, blocks, 1), jnp.full(blocks, coarseness**2, variance.dtype), options)


def _cluster(
    directions: Inexact[Array, "N K"], evidence: Float[Array, " N"], options: Options
) -> tuple[Int[Array, " N"], Array, Array]:
    """Merge unit vectors pairwise, cheapest first, while noise explains their angle or a cap demands it.

    `evidence` is the inverse noise variance of each vector. A cluster takes its first member's index.
    """
    size, slices = directions.shape
    chance = 0 if options.ranks else 40 + 4 * slices

    def merge(carry: tuple[Array, Array, Array], _: Array) -> tuple[tuple, Array]:
        labels, directions, evidence = carry
        overlap = directions.conj() @ directions.T
        apart = power(directions[None] - overlap[:, :, None] * directions[:, None]).sum(2)
        pair = jnp.triu(jnp.outer(evidence > 0, evidence > 0), 1)
        cost = jnp.where(pair, apart / (1 / evidence + 1 / evidence[:, None]), jnp.inf)
        keep, drop = jnp.divmod(jnp.argmin(cost).astype(jnp.int32), size)
        mean = evidence[keep] * directions[keep] + evidence[drop] * directions[drop] * overlap[drop, keep]
        merged = (
            jnp.where(labels == drop, keep, labels),
            directions.at[keep].set(divide(mean, jnp.linalg.norm(mean))),
            evidence.at[keep].add(evidence[drop]).at[drop].set(0),
        )
        wanted = (cost[keep, drop] < chance) | ((evidence > 0).sum() > options.max_blocks)
        return select(wanted, merged, carry), ~wanted

    return fixed_point(merge, (jnp.arange(size, dtype=jnp.int32), directions, evidence), size)[0]
