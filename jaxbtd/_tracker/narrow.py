"""Leaving out the empty slots between refits. A video uses few, and its many pixels make each costly."""

import jax
import numpy as np
from jax import Array, lax

from jaxbtd._runtime.staging import stage
from jaxbtd._tracker.state import Blocks, Internals

# One slot more than is in use, because a tracker whose slots are full plans otherwise.
_SLOTS, _MANY_PIXELS = 3, 4096


def can_narrow(inner: Internals) -> bool:
    """Whether it pays, for a concrete state."""
    ranks = np.asarray(inner.blocks.ranks)
    return len(ranks) > _SLOTS and inner.watch.probe.size >= _MANY_PIXELS and not ranks[_SLOTS - 1 :].any()


def _slotted(inner: Internals) -> tuple:
    """The arrays that have axes over the slots. The large buffers are not among them, and are not copied."""
    past, by_slot = inner.past, (inner.past.trend, inner.watch.quiet, inner.film and inner.film.c)
    return inner.blocks, past.slices, past.c, inner.pending.c, by_slot


def _with_slotted(inner: Internals, arrays: tuple) -> Internals:
    blocks, slices, c, pending_c, (trend, quiet, last_c) = arrays
    film = inner.film and inner.film._replace(c=last_c)
    past = inner.past._replace(slices=slices, c=c, trend=trend)
    pending, watch = inner.pending._replace(c=pending_c), inner.watch._replace(quiet=quiet)
    return inner._replace(blocks=blocks, past=past, pending=pending, watch=watch, film=film)


@stage()
def _first_slots(blocks: Blocks, slices: Array, c: Array, pending_c: Array, by_slot: tuple) -> tuple:
    few = slice(_SLOTS)
    blocks = jax.tree.map(lambda x: x[few], blocks)._replace(inverse_grams=blocks.inverse_grams[:, few, few])
    return blocks, slices[..., few], c[few, few], pending_c[:, few], jax.tree.map(lambda x: x[few], by_slot)


@stage(hot=True)
def _inserted(narrow: tuple, whole: tuple) -> tuple:
    return jax.tree.map(lambda part, x: lax.dynamic_update_slice(x, part, (0,) * x.ndim), narrow, whole)


def narrowed(inner: Internals) -> Internals:
    """The state with its first slots alone."""
    return _with_slotted(inner, _first_slots(*_slotted(inner)))


def widened(narrow: Internals, whole: Internals) -> Internals:
    """The narrow state with the other slots of the state that it came from."""
    return _with_slotted(narrow, _inserted(_slotted(narrow), _slotted(whole)))
