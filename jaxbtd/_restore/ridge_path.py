"""Oversized models under a falling ridge, which sets their size and their shrinkage at once."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbtd._core.model import BTD
from jaxbtd._core.solves import ridged
from jaxbtd._restore.holes import padded
from jaxbtd._runtime.tracing import scalar
from jaxbtd._solver.problem import Problem
from jaxbtd._solver.refine import refine

# The size of the weakest term that the ridge lets live, for data of unit norm.
_FIRST_LEVEL, _FALL = 0.05, 2.5
# Hidden fibres fill in slowly, so a level gets as many sweeps as visiting so many entries pays for.
_VISITS, _FEWEST_SWEEPS, _MOST_SWEEPS = 6e7, 15, 60
_FREE_SWEEPS = 4
# The path ends after so many levels that did not cut the held-out error by this share.
_PATIENCE, _GAIN = 2, 0.03


class View(NamedTuple):
    """A way to see a tensor as blocks."""

    axis: int
    """The axis that plays K."""
    blocks: int
    rank: int | None
    """None leaves the maps free, by taking all their entries as one column."""
    room: tuple[int, ...]
    """The shape to which the tensor is padded with unknown entries."""

    def pose(self, y: np.ndarray, known: np.ndarray) -> Problem:
        """The known entries as the model sees them, on the device."""
        moved = (
            np.moveaxis(padded(x, self.room), self.axis, 2) for x in (y * known, known.astype(y.real.dtype))
        )
        y, observed = (x if self.rank else x.reshape(-1, 1, x.shape[2]) for x in moved)
        return Problem(jax.device_put(y), jax.device_put(observed))


class Ridged(NamedTuple):
    """A model of a view, and the level at which it was fitted."""

    view: View
    model: BTD
    level: float
    error: float = np.inf
    """On held-out entries."""

    def tensor(self, shape: tuple[int, ...]) -> np.ndarray:
        """The model's estimate, with the data's own axes."""
        a, b, c = map(np.asarray, self.model)
        x = (a @ b.mT).reshape(len(a), -1).T @ c.T
        x = np.moveaxis(x.reshape(*np.delete(self.view.room, self.view.axis), -1), 2, self.view.axis)
        return x[tuple(map(slice, shape))]

    def refit(self, problem: Problem, sweeps: int | None = None) -> "Ridged":
        """Sweep on |Y - X|^2 + level^(4/3) (|A|^2 + |B|^2 + |C|^2) over the observed entries."""
        sweeps = sweeps or int(np.clip(_VISITS / problem.y.size, _FEWEST_SWEEPS, _MOST_SWEEPS))
        weights: Any = np.ones(problem.y.shape[2], np.finfo(problem.y.dtype).dtype)
        solve = ridged(scalar(self.level ** (4 / 3), weights.dtype))
        model = refine(problem, self.model, weights, solve, solve, sweeps, watch_misfit=False).model
        return self._replace(model=model)


def _emptied(factor: np.ndarray, axis: int, level: float) -> np.ndarray:
    """Which columns are far smaller than those of a term that lives at this level."""
    return np.linalg.norm(factor, axis=axis, keepdims=True) < 0.1 * level ** (1 / 3)


def _revive(model: BTD, level: float, rng: np.random.Generator) -> BTD:
    """Much the same tensor, with random B and C in the emptied terms so that they can regrow."""
    a, b, c = map(np.asarray, model)

    def refill(factor: np.ndarray, axis: int) -> Any:
        fresh = rng.standard_normal(factor.shape) * level ** (1 / 3) / factor.shape[axis] ** 0.5
        return np.where(_emptied(factor, axis, level), fresh.astype(factor.dtype), factor)

    return BTD(a * ~_emptied(b, 1, level), refill(b, 1), refill(c, 0))


def best_on_path(
    y: np.ndarray,
    known: np.ndarray,
    held: np.ndarray,
    view: View,
    rng: np.random.Generator,
    rival: float = np.inf,
) -> Ridged:
    """Fit the `known` entries of y, of unit norm, at the level that best predicts those `held` out.

    The search ends early if it is not going to come near the error of a `rival`.
    """
    problem = view.pose(y, known)
    rows, cols, slices = problem.y.shape
    blocks, rank = min(view.blocks, max(slices, min(rows, cols))), min(view.rank or 1, rows, cols)
    shapes = (blocks, rows, rank), (blocks, cols, rank), (slices, blocks)
    fit = best = Ridged(view, BTD._make(np.zeros(shape, y.dtype) for shape in shapes), _FIRST_LEVEL)
    level, failures = _FIRST_LEVEL, 0
    while failures < _PATIENCE and level > np.finfo(y.dtype).eps ** (2 / 3) / 10:
        # Zero is a local minimum for every term. A few sweeps with less ridge let new ones get away from it.
        fit = Ridged(view, _revive(fit.model, level, rng), level / 30).refit(problem, _FREE_SWEEPS)
        fit = fit._replace(level=level).refit(problem)
        error = float(np.linalg.norm(fit.tensor(y.shape)[held] - y[held]))
        # Once the ridge empties no block, a lower one adds nothing new, and gains only get smaller.
        full = not _emptied(np.asarray(fit.model.c), 0, level).any()
        if error > (1 - _GAIN) * best.error or (full and error**2 > 1.5 * rival * best.error):
            failures += 1 + full
        else:
            failures = 0
        best = fit._replace(error=error) if error < best.error else best
        level /= _FALL
    return best
