"""What stands out of a film's frames: objects cover neighbouring pixels, and some for most of the time."""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxbtd._core.contractions import divide
from jaxbtd._noise.outliers import typical_size
from jaxbtd._runtime.tracing import fixed_point, when

# In noise levels: from where a pixel stands out alone, a patch as a whole, and a pixel in such a patch.
_ALONE, _AS_A_PATCH, _IN_A_PATCH = 10.0, 3.3, 2.0
# A pixel adds no more to its patch, so an object's straight edge does not make its neighbours stand out.
_MOST = 1.5 * _AS_A_PATCH
_PATCH = 5
# The deviation of Gaussian noise over the narrowest interval that holds a third of a few dozen values.
_NOISE_PER_WIDTH = 1.6


def _patch_sums(x: Float[Array, "I J"]) -> Float[Array, "I J"]:
    for axis, size in enumerate(x.shape):
        padded = jnp.pad(x, [(_PATCH // 2 * (axis == each),) * 2 for each in range(2)])
        x = functools.reduce(
            jnp.add, (lax.slice_in_dim(padded, k, k + size, axis=axis) for k in range(_PATCH))
        )
    return x


def standing_out(squares: Float[Array, "I J"], observed: Float[Array, "I J"]) -> tuple[Array, Array]:
    """The pixels of objects, and all outliers, from the squared residuals in units of their noise."""
    squares *= observed

    def crowded(_: Array) -> Array:
        return _patch_sums(jnp.minimum(squares, _MOST**2) - _AS_A_PATCH**2 * observed) > 0

    # Outside a branch, XLA would sum the patches again for each use of them.
    objects = when(squares.max() > _AS_A_PATCH**2, crowded, jnp.zeros(squares.shape, bool)) & (
        squares > _IN_A_PATCH**2
    )
    return objects, objects | (squares > _ALONE**2)


def commonest(
    x: Inexact[Array, "I J K"], observed: Bool[Array, "I J K"]
) -> tuple[Array, Float[Array, "I J"]]:
    """Each pixel's usual value and its noise, whatever two thirds of its values hold.

    They come from the narrowest interval that holds a third of them.
    """
    if jnp.iscomplexobj(x):
        (real, by_real), (imaginary, by_imaginary) = (commonest(part, observed) for part in (x.real, x.imag))
        return lax.complex(real, imaginary), jnp.hypot(by_real, by_imaginary)
    count, index = observed.sum(2, keepdims=True), jnp.arange(x.shape[2])
    lows = jnp.sort(jnp.where(observed, x, jnp.inf), 2, stable=False)
    ends = index + jnp.minimum(-(-count // 3), count - 1)
    widths = jnp.where(ends < count, jnp.take_along_axis(lows, ends, 2, mode="clip") - lows, jnp.inf)
    low, width = jnp.take_along_axis(lows, widths.argmin(2, keepdims=True), 2)[..., 0], widths.min(2)
    seen = observed.any(2)
    return jnp.where(seen, low + width / 2, 0), jnp.where(seen, _NOISE_PER_WIDTH * width, 0)


def rise_of_noise(squares: Float[Array, " N"], weights: Float[Array, " N"]) -> Float[Array, ""]:
    """The noise of the residuals that lie within three times it, sought upwards from 1 in a few steps.

    Outliers far from these do not move it, however many they are.
    """

    def improve(variance: Array, _: Array) -> tuple[Array, Array]:
        near = weights * (squares <= 9 * variance)
        total, count = jnp.stack([squares, jnp.ones_like(squares)]) @ near
        new = jnp.where(count > 0, divide(total, count), 9 * variance)
        return jnp.maximum(new, variance), new < 1.2 * variance

    return jnp.sqrt(fixed_point(improve, jnp.ones((), squares.dtype), 4)[0])


def rounding_noise(y: Inexact[Array, "I J K"]) -> Float[Array, ""]:
    """The noise that rounding to their least step leaves in frames. A step too large to be one is cut."""
    steps = jnp.abs(jnp.diff(y, axis=2))
    least = jnp.where(steps > 0, steps, jnp.inf).min(initial=jnp.inf)
    return jnp.minimum(least, typical_size(y) / 32) / 12**0.5
