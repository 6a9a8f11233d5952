"""The one criterion by which any two models of the same data are compared."""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxbtd._core.contractions import divide
from jaxbtd._core.linalg import roundoff
from jaxbtd._noise.spectrum import LEEWAY


def description_length(
    error: ArrayLike, energy: ArrayLike, entries: ArrayLike, parameters: ArrayLike
) -> Array:
    """The nats that a model and its residual take to write down: Hansen and Yu's gMDL. Lower is better.

    With n entries, p parameters and s = error / (n - p), it is (n / 2) log s + (p / 2) log F for the
    signal to noise ratio of a parameter, F = (energy - error) / (p s). So it needs no noise level.
    `error` and `energy` are the sums of squares of the residual and of the data under the same weights.
    The counts are of real numbers, so a complex one counts twice. Arguments broadcast.
    """
    error = jnp.asarray(error)
    energy, entries, parameters = (jnp.asarray(x, error.dtype) for x in (energy, entries, parameters))
    share = jnp.maximum(divide(error, energy), roundoff(error.dtype))
    variance = share / (entries - parameters)
    # A parameter costs 1 + log F noise variances. One that is chosen to fit noise gains up to LEEWAY.
    ratio = jnp.maximum(divide(1 - share, parameters * variance), math.exp(LEEWAY - 1))
    length = entries / 2 * jnp.log(entries * variance) + parameters / 2 * jnp.log(ratio)
    return jnp.where((parameters < entries) & jnp.isfinite(error), length, jnp.inf)
