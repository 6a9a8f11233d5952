"""Tests of a fit: whether it leaves only noise, and whether the data pins its terms down."""

import numpy as np

from jaxbtd._general.model import unfold
from jaxbtd._general.problem import Fitted, Problem, energy
from jaxbtd._general.refine import least_curvature
from jaxbtd._noise.spectrum import SIGMAS, noise_edge
from jaxbtd._runtime.staging import stage

_noise_edge = stage()(noise_edge)


def looks_like_noise(problem: Problem, residual: np.ndarray) -> bool:
    """Whether no unfolding of the residual has a singular value that independent entries would not give."""
    if energy(residual) <= problem.floor:
        return True
    for axis in range(len(problem.shape)):
        rows = unfold(residual, axis)
        rows = rows.T if len(rows) > rows.shape[1] else rows
        # Holes and uneven noise are no structure: rows are levelled, and uneven columns count as fewer.
        norms = np.linalg.norm(rows, axis=1)
        rows = rows[norms > 0] / norms[norms > 0, None]
        columns = np.square(np.abs(rows)).sum(0, dtype=float)
        count = columns.sum() ** 2 / (columns**2).sum()
        edge = float(_noise_edge(np.float32(len(rows)), np.float32(count))) / count
        if np.linalg.eigvalsh(rows @ rows.T.conj())[-1] > edge:
            return False
    return True


def may_hide_terms(problem: Problem, fitted: Fitted) -> bool:
    """Whether some core that is more than a matrix lacks the room along two axes that a split needs."""
    ranks = (np.array(part.core.shape) for part in fitted.parts)
    return any((own > 1).sum() > 2 and (own < problem.shape).sum() < 2 for own in ranks)


def is_determined(problem: Problem, fitted: Fitted, rng: np.random.Generator) -> bool:
    """Whether any change of the terms as large as the weakest of them would stand out of the noise."""
    if not fitted.parts:
        return True
    weakest = min(energy(part.core) for part in fitted.parts)
    seen = least_curvature(problem, fitted.parts, rng) * weakest
    return seen > SIGMAS**2 * problem.variance(fitted.error, fitted.parts)
