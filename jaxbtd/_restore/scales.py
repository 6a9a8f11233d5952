"""The scales on which holes can be filled, and the way back from them without bias."""

from typing import Any, NamedTuple

import numpy as np

from jaxbtd._restore.origin import floor_of, mean_of

# The variance of the roots is measured in so many ranges of their height, of no fewer entries each.
_RANGES, _FEWEST_IN_A_RANGE = 16, 200


class Scale(NamedTuple):
    """The data as it is fitted: y = origin + (unit * x)^power, with x of unit norm."""

    origin: Any
    unit: float
    power: int
    floor: Any
    """No estimate lies below it, unless it is None."""
    spread: tuple[Any, Any] = ((0.0,), (0.0,))
    """Estimates of x, and the variance of x about them, which the square of an estimate lacks."""
    gain: float = 1.0

    def forth(self, y: np.ndarray) -> np.ndarray:
        return (y - self.origin if self.power == 1 else np.sqrt(np.maximum(y - self.origin, 0))) / self.unit

    def _heights(self, x: np.ndarray) -> np.ndarray:
        if self.power == 1:
            return np.maximum(self.origin - self.floor + self.unit * x, 0)
        return self.unit**2 * (np.maximum(x, 0) ** 2 + np.interp(x, *self.spread).astype(x.dtype))

    def _base(self) -> Any:
        return self.floor if self.power == 1 else self.origin

    def back(self, x: np.ndarray) -> np.ndarray:
        """The expected y, for an estimate of x."""
        base = self._base()
        return self.origin + self.unit * x if base is None else base + self.gain * self._heights(x)

    def calibrated(self, guess: np.ndarray, truth: np.ndarray, fitted: np.ndarray, y: np.ndarray) -> "Scale":
        """With the variance that a `guess` at held-out entries shows, and so that `fitted` adds up to y.

        Roots lose the mean of counts, and so does a fit that gives little weight to what is noisy.
        """
        if (base := self._base()) is None:
            return self
        errors = (self.forth(truth) - guess) ** 2
        ranges = np.array_split(np.argsort(guess), np.clip(len(guess) // _FEWEST_IN_A_RANGE, 1, _RANGES))
        scale = self._replace(spread=([guess[x].mean() for x in ranges], [errors[x].mean() for x in ranges]))
        total = scale._heights(fitted).sum(dtype=float)
        return scale._replace(gain=float(np.sum(y - base, dtype=float) / total) if total else 1.0)


def scales_for(values: np.ndarray) -> list[Scale]:
    """Those to try for observed values that differ: about their mean, and as roots above their least.

    The noise of counts grows with their level, and that of their roots does not.
    """
    mean, floor = mean_of(values), floor_of(values)
    scales = [Scale(mean, float(np.sum(np.abs(values - mean) ** 2, dtype=float) ** 0.5), 1, floor)]
    # Only data that leans towards its least value is like counts.
    if not np.iscomplexobj(values) and 2 * (mean - (least := values.min())) < values.max() - mean:
        scales += [Scale(least, float(np.sum(values - least, dtype=float) ** 0.5), 2, floor)]
    return scales
