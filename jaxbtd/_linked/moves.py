"""The starts of a coupled fit, and the moves from one model to a rival that is yet to be refined."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from jaxbtd._core.linalg import resolution
from jaxbtd._linked.sources import DataSet, Judged, Sources, edge, in_one_set, information, sources_of
from jaxbtd._noise.spectrum import LEEWAY

_TRIES, _POWER_STEPS = 3, 20
_TINY = np.finfo(float).tiny


def _own_model(sets: Sequence[DataSet], index: int) -> Sources:
    each = sets[index]
    a, b, c = map(np.asarray, each.alone.model)
    return in_one_set(
        sets, index, c * (each.tilt > 0)[:, None], a @ b.mT / each.unit, np.asarray(each.alone.ranks)
    )


def own_models(sets: Sequence[DataSet]) -> tuple[list[Sources], list[np.ndarray], np.ndarray]:
    """What each data set showed alone: its sources, its estimate and its noise variance."""
    models = [_own_model(sets, index) for index in range(len(sets))]
    estimates, variances = [], []
    for index, (each, own) in enumerate(zip(sets, models, strict=True)):
        estimates.append(each.estimate(own.maps[index], own.c))
        ranks, (rows, cols, slices) = own.ranks[index], each.y.shape
        freedom = each.entries - (ranks * (rows + cols - ranks) + slices - 1).sum()
        # A set that is too small to show its noise has to earn its weight.
        variances.append(
            each.error(estimates[-1]) / freedom if freedom > slices / 2 else 1 / max(each.entries, 1)
        )
    return models, estimates, np.array(variances)


def filled(each: DataSet, estimate: np.ndarray) -> np.ndarray:
    """A complete tensor that is the data on average."""
    return estimate + each.weighted(each.y - estimate) / np.maximum(
        each.coverage(), np.finfo(each.tilt.dtype).tiny
    )


def _counted(each: DataSet, maps: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """How many singular values of each map stand above noise of this variance."""
    energies = np.linalg.svd(maps, compute_uv=False) ** 2
    seen = each.coverage()[each.tilt > 0].mean() if each.entries else 1
    return np.minimum((energies > noise[:, None] / seen * edge(*maps.shape[1:])).sum(1), each.caps.max_rank)


def recounted(
    sets: Sequence[DataSet],
    sources: Sources,
    variances: np.ndarray,
    estimates: Sequence[np.ndarray] | None = None,
) -> Sources:
    """The least squares maps for this C, uncut, and the ranks that they show. `estimates` fill the holes."""
    all_maps, ranks = [], []
    for n, (each, maps) in enumerate(zip(sets, sources.maps, strict=True)):
        own = each.estimate(maps, sources.c)
        inverse = np.linalg.pinv(each.tilt[:, None] * sources.c, resolution(each.y.dtype) ** 0.5)
        step = np.tensordot(inverse, filled(each, own if estimates is None else estimates[n]) - own, (1, 2))
        all_maps.append(maps + step)
        ranks.append(_counted(each, maps + step, variances[n] * (np.abs(inverse) ** 2).sum(1)))
    return Sources(sources.c, tuple(all_maps), np.array(ranks))


def _mergers(
    sets: Sequence[DataSet], sources: Sources, variances: np.ndarray
) -> Iterator[tuple[float, Sources]]:
    """The model with two sources as one, and the noise variances that it loses. The cheapest come first."""
    known, c, pairs = information(sets, sources, variances).sum(0), sources.c, []
    caps = np.array([each.caps.max_rank for each in sets])
    rooms = np.array([min(each.y.shape[:2]) for each in sets])
    for one, other in itertools.combinations(range(c.shape[1]), 2):
        both = known[:, one] * known[:, other] / np.maximum(known[:, one] + known[:, other], _TINY)
        shared, lengths = both @ (c[:, one].conj() * c[:, other]), both @ np.abs(c[:, [one, other]]) ** 2
        ranks = np.minimum(sources.ranks[:, one] + sources.ranks[:, other], rooms)
        if shared != 0 and (ranks <= caps).all():
            ratio = shared / abs(shared) * np.sqrt(lengths[1] / lengths[0])
            pairs.append((lengths[1] - abs(shared) ** 2 / lengths[0], one, other, ratio, ranks))
    for cost, one, other, ratio, ranks in sorted(pairs, key=lambda pair: pair[0]):
        mine, theirs = known[:, one], known[:, other] * abs(ratio) ** 2
        column = (mine * c[:, one] + theirs * c[:, other] / ratio) / np.maximum(mine + theirs, _TINY)
        maps = [(each[one] + ratio * each[other])[None].astype(c.dtype) for each in sources.maps]
        rest = sources.only(~np.isin(np.arange(c.shape[1]), (one, other)))
        yield cost, sources_of(column[:, None].astype(c.dtype), maps, ranks[:, None]).beside(rest)


def _independent(c: np.ndarray, strengths: np.ndarray, most: int) -> list[int]:
    """Columns in the order of what each adds to those before it, for as long as that is above the noise."""
    rest = c * np.sqrt(strengths)
    chosen: list[int] = []
    while len(chosen) < min(most, c.shape[1]):
        energies = (np.abs(rest) ** 2).sum(0)
        if energies.max() < (LEEWAY if chosen else 1) * edge(len(c), 1):
            break
        chosen.append(int(energies.argmax()))
        column = rest[:, chosen[-1]] / np.sqrt(energies.max())
        rest = rest - np.outer(column, column.conj() @ rest)
    return chosen


def _with_matrices(
    sets: Sequence[DataSet], c: np.ndarray, estimates: Sequence[np.ndarray], variances: np.ndarray
) -> np.ndarray:
    """C, and after it the directions that only matrices hold."""
    for each, estimate, variance in zip(sets, estimates, variances, strict=True):
        if each.is_matrix and each.entries:
            own, samples = each.tilt[:, None] * c, estimate.reshape(-1, len(c)).T
            left, values, _ = np.linalg.svd(
                samples - own @ (np.linalg.pinv(own) @ samples), full_matrices=False
            )
            c = np.hstack([c, left[:, values**2 > variance * edge(*samples.shape)]])
    return c[:, : sets[0].caps.max_blocks]


def along(
    sets: Sequence[DataSet], c: np.ndarray, estimates: Sequence[np.ndarray], variances: np.ndarray
) -> Sources:
    """The sources with this C."""
    empty = tuple(np.zeros((c.shape[1], *each.y.shape[:2]), c.dtype) for each in sets)
    found = recounted(sets, Sources(c, empty, np.zeros(0)), variances, estimates)
    return found.cut(found.ranks)


def starts(sets: Sequence[DataSet]) -> tuple[list[Sources], np.ndarray]:
    """First models from what each data set showed alone, and the noise variances.

    The tensors' sources are joined where they are parallel. A faint tensor shows mixtures, so one start
    keeps only independent columns. Few samples make all columns dependent, so the other keeps them all.
    """
    models, estimates, variances = own_models(sets)
    pooled, most = models[0].only([]), sets[0].caps.max_blocks
    for each, own in zip(sets, models, strict=True):
        pooled = pooled if each.is_matrix else pooled.beside(own)
    while (best := next(_mergers(sets, pooled, variances), None)) and best[0] < LEEWAY * edge(
        len(pooled.c), 1
    ):
        pooled = best[1]
    strengths = (information(sets, pooled, variances) * np.abs(pooled.c) ** 2).sum((0, 1))
    chosen = _independent(pooled.c, strengths, most)
    found = [
        along(sets, _with_matrices(sets, pooled.c[:, chosen], estimates, variances), estimates, variances)
    ]
    if len(chosen) < min(len(strengths), most):
        pooled = pooled.only(np.argsort(-strengths)[:most])
        fresh, matrices = recounted(sets, pooled, variances, estimates), [each.is_matrix for each in sets]
        maps = tuple(pair[matrix] for *pair, matrix in zip(pooled.maps, fresh.maps, matrices, strict=True))
        found.append(pooled._replace(maps=maps).cut(np.where(np.c_[matrices], fresh.ranks, pooled.ranks)))
    return found, variances


def _drops(sets: Sequence[DataSet], sources: Sources, variances: np.ndarray) -> Iterator[Sources]:
    """Without one column: the weakest few, and any of a matrix whose source no tensor holds in place."""
    pinned, costs = sources.ranks[[not each.is_matrix for each in sets]].any(0), []
    for n, (each, (a, _)) in enumerate(zip(sets, sources.factors(), strict=True)):
        shown = np.flatnonzero(sources.ranks[n])
        own = each.tilt[:, None] * sources.c[:, shown]
        inflation = np.diagonal(
            np.linalg.inv(own.conj().T @ own + resolution(own.dtype) * np.eye(len(shown)))
        ).real
        for r, shared in zip(shown, inflation, strict=True):
            energy = (np.abs(a[r, :, sources.ranks[n, r] - 1]) ** 2).sum() ** 2 / shared
            costs.append((energy / variances[n] / sum(each.y.shape[:2]), n, r))
    matrices = sum(each.is_matrix for each in sets)
    for place, (_, n, r) in enumerate(sorted(costs)):
        if place < _TRIES or (sets[n].is_matrix and matrices > 1 and not np.asarray(pinned)[r]):
            ranks = sources.ranks.copy()
            ranks[n, r] -= 1
            yield sources.cut(ranks)


def _leading(rows: np.ndarray) -> tuple[float, np.ndarray]:
    """The largest energy of these (P, K) rows along one column of C, and that column."""
    column = rows[(np.abs(rows) ** 2).sum(1).argmax()]
    for _ in range(_POWER_STEPS):
        column = (rows @ (column / max(np.linalg.norm(column), _TINY)).conj()).conj() @ rows
    energy = float(np.linalg.norm(column))
    return energy, column / (energy or 1)


def further(sets: Sequence[DataSet], sources: Sources, variances: np.ndarray) -> Iterator[Sources]:
    """With one more source: what all the residuals have in common, or what stands out most in one."""
    residuals = [
        each.y - each.estimate(maps, sources.c) for each, maps in zip(sets, sources.maps, strict=True)
    ]
    residuals = [each.weighted(x) for each, x in zip(sets, residuals, strict=True)]
    white = [
        x.reshape(-1, len(sources.c)) * float(v) ** -0.5 for x, v in zip(residuals, variances, strict=True)
    ]
    own = [(*_leading(rows), edge(*rows.shape)) for rows in white]
    for column in (_leading(np.vstack(white))[1], max(own, key=lambda found: found[0] / found[2])[1]):
        maps = [(x @ column.conj())[None] for x in residuals]
        ranks = np.array(
            [_counted(each, x, v[None]) for each, x, v in zip(sets, maps, variances, strict=True)]
        )
        clearest = np.argmax(
            [
                np.linalg.norm(x[0], 2) ** 2 / v / edge(*x.shape[1:])
                for x, v in zip(maps, variances, strict=True)
            ]
        )
        ranks[clearest] = np.maximum(ranks[clearest], 1)
        yield sources.beside(Sources(column[:, None], tuple(maps), ranks).cut(ranks))


def rivals(sets: Sequence[DataSet], model: Judged) -> Iterator[Sources]:
    """The models one move away, the most promising first."""
    sources, variances = model.sources, model.variances
    fresh = recounted(sets, sources, variances)
    if (fresh.ranks != sources.ranks).any():
        yield fresh.cut(fresh.ranks)
    if (fresh.ranks > sources.ranks).any() and (fresh.ranks < sources.ranks).any():
        yield fresh.cut(np.maximum(fresh.ranks, sources.ranks))
    mergers = (merged for _, merged in itertools.islice(_mergers(sets, sources, variances), _TRIES))
    for pair in itertools.zip_longest(_drops(sets, sources, variances), mergers):
        yield from filter(None, pair)
    if sources.c.shape[1] < sets[0].caps.max_blocks:
        yield from further(sets, sources, variances)
