"""Why a fit is not settled, and what to do about it."""

import enum
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class Doubt(enum.IntEnum):
    """The gravest first."""

    NONE = 0
    INVALID = enum.auto()
    UNDETERMINED = enum.auto()
    TOO_SMALL = enum.auto()
    MISFIT = enum.auto()
    RIVAL = enum.auto()
    UNFINISHED = enum.auto()


ADVICE = {
    Doubt.INVALID: "The data held NaN or Inf, so mask those entries out.",
    Doubt.UNDETERMINED: (
        "Other blocks give the same tensor, so trust only their sum, or ask for fewer blocks or lower ranks."
    ),
    Doubt.TOO_SMALL: (
        "The data holds more than a model of this size, so raise the caps or the ranks, "
        "or run jaxbtd survey to see how much of it holds up."
    ),
    Doubt.MISFIT: (
        "What the blocks leave is not noise, so read them as an approximation, "
        "and trust those that a survey finds stable."
    ),
    Doubt.RIVAL: "Other blocks explain the data about as well, so add data, or give the ranks that you know.",
    Doubt.UNFINISHED: "The work ran out before the fit came to rest, so compare it with another key's.",
}


def gravest(known: ArrayLike, found: Mapping[Doubt, Any]) -> Array:
    """The gravest of a doubt that is `known` and of those whose condition holds."""
    doubt = jnp.asarray(known, jnp.int32)
    for kind, holds in found.items():
        doubt = jnp.where(holds & ((doubt == 0) | (doubt > int(kind))), int(kind), doubt)
    return doubt
