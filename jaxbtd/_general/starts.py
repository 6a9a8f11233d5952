"""Models for a descent to start from, and for given ranks."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from jaxbtd._decompose.decompose import decompose
from jaxbtd._general import moves
from jaxbtd._general.model import Term, attainable, multiply
from jaxbtd._general.problem import Fitted, Problem, energy
from jaxbtd._general.search import Search
from jaxbtd._general.sizing import sizes


def from_above(search: Search, whole: Term) -> list[Term]:
    """All of the signal as one term, split until its pieces are within the caps, and else cut to them."""
    problem, parts = search.problem, [whole]
    uncapped = problem._replace(widths=attainable(problem.y.shape))
    error = energy(problem.residual(parts))
    while len(parts) < problem.blocks:
        *others, widest = sorted(parts, key=lambda part: max(np.subtract(part.core.shape, problem.widths)))
        fits = all(np.less_equal(widest.core.shape, problem.widths))
        if fits or not (proposals := moves.splits_of(uncapped, widest, others, error, search.rng)):
            break
        parts = proposals[0][1]
    return [part.cut(attainable(np.minimum(part.core.shape, problem.widths))) for part in parts]


def from_below(search: Search, most_parameters: float) -> Fitted:
    """The best of the CP models that grow a term at a time."""
    problem, ladder = search.problem, [search.fit([])]
    while len(ladder) < 3 or ladder[-1].length < ladder[-3].length:
        proposal = next(moves.added(problem, ladder[-1]), None)
        if not proposal or problem.parameters(proposal[1]) > most_parameters:
            break
        ladder.append(search.fit(proposal[1]))
    return search.best_of(ladder)


def from_blocks(problem: Problem) -> list[Term]:
    """What `decompose` finds in a three-way tensor."""
    fit = decompose(problem.y, mask=problem.mask, max_blocks=problem.blocks, max_rank=min(problem.widths[:2]))
    a, b, c = map(np.asarray, fit.model)
    ranks = np.asarray(fit.ranks)
    return [
        _orthonormal(np.eye(rank)[:, :, None], [a[r, :, :rank], b[r, :, :rank], c[:, r, None]])
        for r, rank in enumerate(ranks)
        if rank
    ]


def _orthonormal(core: np.ndarray, factors: Sequence[np.ndarray]) -> Term:
    bases, triangles = zip(*map(np.linalg.qr, factors), strict=True)
    return Term(multiply(core, triangles), bases)


def recast(problem: Problem, found: Fitted, ranks: Sequence[tuple[int, ...]]) -> list[Term]:
    """Terms of the given ranks, each from the found term that is most like it, or else from what is left."""
    own = np.reshape([part.core.shape for part in found.parts], (1, -1, problem.y.ndim))
    matched = dict(zip(*linear_sum_assignment(np.abs(np.array(ranks)[:, None] - own).sum(2)), strict=True))
    parts, left = [], found.residual / problem.seen
    for place in sorted(range(len(ranks)), key=lambda place: place not in matched):
        x = left + (found.parts[matched[place]].dense() if place in matched else 0)
        parts.append(sizes(problem, x).whole.cut(ranks[place]))
        left = x - parts[-1].dense()
    return parts


def at_random(problem: Problem, ranks: Sequence[tuple[int, ...]], rng: np.random.Generator) -> list[Term]:
    """Terms of the given ranks that have about the data's energy together."""

    def normal(*shape: int) -> np.ndarray:
        return rng.standard_normal((*shape, problem.reals)) @ np.array([1, 1j][: problem.reals])

    size = np.sqrt(energy(problem.y) / len(ranks))
    parts = [_orthonormal(normal(*own), list(map(normal, problem.y.shape, own))) for own in ranks]
    return [part._replace(core=part.core * size / np.linalg.norm(part.core)) for part in parts]
