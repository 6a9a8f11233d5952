"""A linear map under which a tensor's noise is white, which is what shrinking its maps takes.

The noise has a level for each pixel, correlations between rows and between columns, and a level for each
slice or, if slices share it, for each frequency along K. Where there is no noise to scale up, as over a
background or in the frequencies that interpolation adds, random numbers stand in for it.
"""

from typing import Any, NamedTuple

import numpy as np

MOST_GAIN = 30.0
"""No direction's or frequency's variance is lifted by more than this."""


def inverse(x: Any) -> Any:
    """1 / x, and zero where x is zero."""
    return (x > 0) / (x + (x <= 0))


def white_noise(like: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Gaussian noise of unit variance, with the shape and type of an array."""
    parts = 1 + int(np.iscomplexobj(like))
    noise = rng.standard_normal((*like.shape, parts), like.real.dtype) / parts**0.5
    return noise.view(like.dtype)[..., 0]


def frequencies(x: np.ndarray, live: np.ndarray, back: bool = False) -> np.ndarray:
    """The orthogonal transform of the `live` slices along K: Fourier's, or Hartley's to keep x real."""
    turned = np.zeros_like(x)
    if np.iscomplexobj(x):
        turned[..., live] = (np.fft.ifft if back else np.fft.fft)(x[..., live], norm="ortho")
    else:
        spectrum = np.fft.fft(x[..., live], norm="ortho")
        turned[..., live] = spectrum.real - spectrum.imag
    return turned


class Filter(NamedTuple):
    """The eigenvectors and eigenvalues of the noise's correlation between rows, or between columns."""

    axis: int
    vectors: np.ndarray
    variances: np.ndarray

    def _along(self, matrix: np.ndarray, x: np.ndarray) -> np.ndarray:
        return matrix @ x if self.axis else (matrix @ x.reshape(len(x), -1)).reshape(x.shape)

    def _sizes(self) -> np.ndarray:
        return np.maximum(self.variances, 1 / MOST_GAIN) ** 0.5

    def forth(self, x: np.ndarray) -> np.ndarray:
        return self._along((self.vectors / self._sizes()).conj().T, x)

    def back(self, x: np.ndarray) -> np.ndarray:
        return self._along(self.vectors * self._sizes(), x)

    def reached(self) -> np.ndarray:
        """The variance of each direction after `forth`."""
        return (self.variances / self._sizes() ** 2).reshape(-1, *[1] * (2 - self.axis))


class Whitening(NamedTuple):
    """After `forth` the noise is independent, with a variance of 1 or less."""

    pixels: np.ndarray
    """The (I, J, 1) levels by which the pixels are divided."""
    slices: np.ndarray
    """The (K,) levels of the slices or their frequencies, and 0 for a slice without data."""
    reached: np.ndarray
    """The variance that each of those is left with."""
    filters: tuple[Filter, ...] = ()
    echo: bool = False

    def turned(self, x: np.ndarray, back: bool = False) -> np.ndarray:
        """The slices, or with `echo` their frequencies."""
        return frequencies(x, self.slices > 0, back) if self.echo else x

    def _scaled(self, x: np.ndarray, gain: np.ndarray) -> np.ndarray:
        return self.turned(self.turned(x) * gain, back=True)

    def forth(self, x: np.ndarray) -> np.ndarray:
        x = x / self.pixels
        for each in self.filters:
            x = each.forth(x)
        return self._scaled(x, inverse(self.slices))

    def back(self, x: np.ndarray) -> np.ndarray:
        for each in self.filters:
            x = each.back(x)
        return self._scaled(x, self.slices) * self.pixels

    def _variance(self) -> np.ndarray:
        variance = self.reached
        for each in self.filters:
            variance = variance * each.reached()
        return variance

    def is_whole(self) -> bool:
        """Whether that variance is 1 throughout."""
        return not self.filters and bool((self.reached == (self.slices > 0)).all())

    def noise(self, white: np.ndarray) -> np.ndarray:
        """White noise made into noise like the data's."""
        return self.back(self._scaled(white, self._variance() ** 0.5))

    def apply(self, y: np.ndarray, noisy: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The tensor with white noise throughout. Only its `noisy` entries have any of their own."""
        white = self.forth(y if noisy.all() else y + ~noisy * self.noise(white_noise(y, rng)))
        if self.is_whole():
            return white
        lacking = np.maximum((self.slices > 0) - self._variance(), 0)
        return white + self._scaled(white_noise(y, rng), lacking**0.5)
