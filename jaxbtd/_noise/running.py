"""The noise of a stream, learnt a slice at a time."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from jaxbtd._core.contractions import divide, gram, power
from jaxbtd._noise.colour import halves_of, pixel_levels
from jaxbtd._noise.outliers import bisquare, typical_size
from jaxbtd._noise.spectrum import LEEWAY, SIGMAS

# The share by which one slice can move a pixel's level. An object that stays is taken in at this pace.
LEVEL_RATE = 0.02
RUNNING_RATE = 0.03
"""The same for the running figures that all pixels inform."""
LOWEST_LEVEL = 0.3
# A slice with under this share of the usual new noise repeats the last one.
_REPEAT = 0.1
_HIGHEST_ECHO = 0.98


class RunningNoise(NamedTuple):
    """What a stream has shown of its noise, besides the overall level."""

    levels: Float[Array, "I J"]
    """Each pixel's noise over that of a typical pixel."""
    echo: Float[Array, ""]
    """The correlation between successive residuals."""
    excess: Float[Array, ""]
    """Of the noise in a map: see `sampled_edge`."""
    last: Inexact[Array, "I J"]
    """The last residual, with even levels and unit variance."""
    last_loudness: Float[Array, ""]
    """Its size before that, over the running one."""

    def repeats(self, correlation: Array, loudness: Array) -> Bool[Array, ""]:
        """Whether a residual of this loudness, and so correlated with the last one, is a copy of it."""
        difference = loudness**2 + self.last_loudness**2 - 2 * loudness * self.last_loudness * correlation
        return (difference < _REPEAT * 2 * (1 - self.echo)) & (loudness > 0) & (loudness**2 < LEEWAY)

    def next_levels(self, residual: Array, typical: Array, observed: Array | float, robust: bool) -> Array:
        """After an (I, J) residual in which a `typical` pixel has this noise."""
        size = jnp.abs(residual) / (self.levels * typical)
        loss = bisquare(size, jnp.ones_like(typical)) if robust else (jnp.minimum(size, SIGMAS) ** 2 + 1) / 2
        return jnp.maximum(self.levels * (1 + LEVEL_RATE * observed * (loss - 1)), LOWEST_LEVEL)

    def next_echo(self, correlation: Array) -> Float[Array, ""]:
        """After a residual with this correlation to the last one."""
        return jnp.clip(self.echo + RUNNING_RATE * (correlation - self.echo), -_HIGHEST_ECHO, _HIGHEST_ECHO)

    def centred(self) -> tuple["RunningNoise", Float[Array, ""]]:
        """With a typical level of 1 again, and the level that was typical."""
        typical = typical_size(self.levels)
        return self._replace(levels=jnp.maximum(self.levels / typical, LOWEST_LEVEL)), typical


def level_weights(levels: Array) -> Array:
    """How much pixels of these running levels count in least squares. Chance alone lowers no weight."""
    return jnp.minimum(2 / levels**2, 1)


def first_noise(
    residual: Inexact[Array, "I J K"], kept: Array, hat: Inexact[Array, "K K"], levels: Array | None
) -> tuple[Array, Array, Array]:
    """The levels, the echo, and the variance of a residual's news along earlier ones, which is 1 if white.

    `hat` projects on the time courses that were fitted, which leaves even white residuals correlated.
    """
    size = jnp.sqrt(power(residual).sum((0, 1)))
    live = size > 0
    if levels is None:
        halves = halves_of(live).astype(size.dtype)
        squares = divide(power(divide(residual, size)) @ halves, kept @ halves)
        levels = jnp.exp(pixel_levels(squares, kept.any(2)).total / 2)
    levels = jnp.maximum(levels, LOWEST_LEVEL)
    products = gram((residual / levels[..., None]).reshape(-1, len(live)))
    scale = divide(
        jnp.sqrt(jnp.maximum(1 - jnp.diagonal(hat).real, 0)), jnp.sqrt(jnp.diagonal(products).real)
    )
    cosines = (products * jnp.outer(scale, scale)).conj() + hat
    echo = divide(jnp.diagonal(cosines, 1).real.sum(), (live[1:] & live[:-1]).sum()).clip(
        -_HIGHEST_ECHO, _HIGHEST_ECHO
    )
    news = (cosines[1:] - echo * cosines[:-1]) / jnp.sqrt(1 - echo**2)
    apart = jnp.tril(jnp.outer(live[1:] & live[:-1], live), -1)
    # Only the latest few residuals make up the probe.
    apart &= jnp.triu(apart, -10)
    return levels, echo, jnp.maximum(divide((apart * power(news)).sum(), apart.sum()) * levels.size, 1)
