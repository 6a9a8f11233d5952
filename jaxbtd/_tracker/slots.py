"""Returning newly found blocks to the slots, and the signs, of the blocks that they continue."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxbtd._core.contractions import any_nonzero, multiply_factors, phase, power
from jaxbtd._core.model import BTD

# The squared cosine from which two maps are the same block, changed.
_SAME_BLOCK = 0.3


def _assign_slots(
    likeness: Float[Array, "R R"], live: Bool[Array, " R"], unused: Bool[Array, " R"]
) -> Int[Array, " R"]:
    """The block for each slot, best match first. A newcomer prefers a slot that was never used."""
    score = jnp.where(live[:, None], jnp.where(likeness > _SAME_BLOCK, likeness, 0.1 * unused), -1)

    def assign(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        score, chosen = carry
        block, slot = jnp.divmod(jnp.argmax(score).astype(jnp.int32), len(live))
        return score.at[block].set(-2).at[:, slot].set(-2), chosen.at[slot].set(block)

    return lax.fori_loop(0, len(live), assign, (score, jnp.zeros(len(live), jnp.int32)))[1]


def into_slots(model: BTD, live: Array, last_maps: Inexact[Array, "R I J"]) -> BTD:
    """Order the blocks by slot, each with the sign of the map that it continues."""
    overlap = jnp.tensordot(multiply_factors(model.a, model.b).conj(), last_maps, ((1, 2), (1, 2)))
    order = _assign_slots(power(overlap), live, ~any_nonzero(last_maps, (1, 2)))
    matched = jnp.diagonal(overlap[order])
    turn = phase(matched * (power(matched) > _SAME_BLOCK))
    return BTD(model.a[order] * turn[:, None, None], model.b[order], model.c[:, order] * turn.conj())
