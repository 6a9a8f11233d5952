"""`couple`: tensors and matrices of the same samples, which share C."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbtd._core.checks import as_data, as_mask, as_seed, is_traced, refuse_unusable, unmask
from jaxbtd._core.contractions import phase
from jaxbtd._core.model import BTD
from jaxbtd._core.options import Options, checked_options
from jaxbtd._decompose.assemble import assemble
from jaxbtd._decompose.fit import Fit
from jaxbtd._linked.moves import starts
from jaxbtd._linked.refine import Refined, padded
from jaxbtd._linked.search import search
from jaxbtd._linked.sources import DataSet, Sources, data_set, judged
from jaxbtd._linked.unsigned import unsigned
from jaxbtd._runtime.sharding import is_sharded
from jaxbtd._runtime.staging import solver, stage
from jaxbtd._runtime.threads import one_blas_thread
from jaxbtd._runtime.tracing import is_direct, scalar
from jaxbtd._solver.canonical import unit_maps
from jaxbtd._solver.doubt import Doubt
from jaxbtd._solver.problem import Problem, pose
from jaxbtd._solver.solution import Solution
from jaxbtd._solver.solve import solve
from jaxbtd._unmix.constrain import is_scene


class _Given(NamedTuple):
    y: Array
    mask: Array | None
    options: Options


def couple(
    ys: Sequence[ArrayLike],
    *,
    masks: Sequence[ArrayLike | None] | None = None,
    max_blocks: int = 10,
    max_rank: int | None = 10,
    nonnegative: bool = False,
    robust: bool = False,
) -> tuple[Fit, ...]:
    """Write each data set as Y_n = sum_r (A_nr B_nr^T) o c_r plus noise, with one C for all of them.

    It finds the sources and each one's rank in each data set. Each data set is weighed by its own noise, so
    their units do not matter. It chooses among fits, so it cannot run under jit or vmap.

    Args:
        ys: (I_n, J_n, K) tensors and (I_n, K) matrices of the same K samples.
        masks: for each data set None, or True where it was observed, as for `decompose`.
        max_blocks: the most sources in all, and the R of the results' shapes.
        max_rank, nonnegative, robust: as for `decompose`.

    Returns:
        A `Fit` for each data set, in its own units. That of a matrix describes an (I_n, 1, K) tensor. Block r
        is one source throughout, and the columns r of C differ only by a positive factor. Where a source
        does not show it has rank 0 and a map of zeros, but keeps its column of C.
    """
    if not is_direct() or is_traced(ys, masks):
        raise TypeError("couple chooses among fits, so it needs concrete input and cannot run under jit")
    given = _checked(ys, masks, max_blocks, max_rank, nonnegative, robust)
    posed = [_alone(y, mask, options.within(y.shape)) for y, mask, options in given]
    with one_blas_thread():
        sets = [
            data_set(
                problem,
                alone,
                Options(max_blocks, min(each.options.max_rank, *each.y.shape[:2])),
                alone.model,
            )
            for each, (problem, _, alone) in zip(given, posed, strict=True)
        ]
        sets, refined, doubt = _together(sets, given[0].options)
        models = _models(sets, refined := _in_order(refined))
        return tuple(
            _fit(own, each, unit, model, refined, index, doubt)
            for index, (own, each, (_, unit, _), model) in enumerate(
                zip(given, sets, posed, models, strict=True)
            )
        )


def _checked(
    ys: Any, masks: Any, max_blocks: Any, max_rank: Any, nonnegative: Any, robust: Any
) -> list[_Given]:
    if not isinstance(ys, list | tuple):
        raise TypeError(f"ys must be a list of tensors and matrices, not a {type(ys).__name__}")
    if not ys:
        raise ValueError("ys is empty: it needs at least one tensor or matrix")
    masks = [None] * len(ys) if masks is None else masks
    if not isinstance(masks, list | tuple) or len(masks) != len(ys):
        raise ValueError(f"masks must be a list with a mask or None for each of the {len(ys)} data sets")
    pairs = [_tensor(y, mask, index) for index, (y, mask) in enumerate(zip(ys, masks, strict=True))]
    for index, (y, _) in enumerate(pairs):
        if y.shape[2] != pairs[0][0].shape[2]:
            raise ValueError(
                f"ys[{index}] has {y.shape[2]} samples along its last axis (axis {np.ndim(ys[index]) - 1}), "
                f"but ys[0] has {pairs[0][0].shape[2]}: all need the same K. Mask the samples that one lacks"
            )
        if nonnegative and jnp.iscomplexobj(y):
            raise ValueError(f"nonnegative=True needs real data, but ys[{index}] is complex")
    dtype = np.result_type(*(y.dtype for y, _ in pairs))
    return [
        _Given(
            y.astype(dtype),
            mask,
            checked_options(y.shape, dtype, max_blocks, max_rank, None, nonnegative, robust),
        )
        for y, mask in pairs
    ]


def _tensor(y: Any, mask: Any, index: int) -> tuple[Array, Array | None]:
    """A data set and its mask with three axes, on one device."""
    name = f"ys[{index}]"
    try:
        y, mask = unmask(y, mask)
        if np.ndim(y) in (2, 3):
            mask = as_mask(mask, np.shape(y))
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    y = y if isinstance(y, Array) and not is_sharded(y) else np.asarray(y)
    if y.ndim not in (2, 3):
        raise ValueError(f"{name} has shape {y.shape}, but must be an (I, J, K) tensor or an (I, K) matrix")
    if y.ndim == 2:
        y, mask = y[:, None], None if mask is None else mask[:, None]
    data = as_data(y, name)
    refuse_unusable(y, data, mask, name, f"if they are missing, let masks[{index}] be False there")
    return data, mask


@solver
def _alone(y: Array, mask: Array | None, options: Options) -> tuple[Problem, Array, Solution]:
    problem, unit, _ = pose(y, mask, options.robust)
    return problem, unit, solve(problem, options, as_seed(None))


def _together(sets: list[DataSet], options: Options) -> tuple[list[DataSet], Refined, Doubt]:
    first, variances = starts(sets)
    if options.nonnegative and any(is_scene(each.alone) for each in sets):
        return sets, unsigned(sets, judged(sets, first[0], variances), True)[0], Doubt.TOO_SMALL
    refined, doubt = search(sets, first, variances)
    if options.robust:  # the data sets together show better what is an outlier
        before, sources = sets, refined.model.sources
        sets = [data_set(*each[:3], model) for each, model in zip(sets, _models(sets, refined), strict=True)]
        maps = tuple(
            x * (old.unit / new.unit) for x, old, new in zip(sources.maps, before, sets, strict=True)
        )
        start = judged(sets, sources._replace(maps=maps), refined.model.variances)
        refined, doubt = search(sets, [start.sources], start.variances)
    if options.nonnegative:
        refined, holds = unsigned(sets, refined.model, False)
        doubt = doubt if holds else min(doubt or Doubt.MISFIT, Doubt.MISFIT)
    return sets, refined, doubt


def _in_order(refined: Refined) -> Refined:
    """Sources by their falling shares of the data sets, each with the largest entry of its maps positive."""
    sources = refined.model.sources
    pixels = np.hstack([maps.reshape(len(maps), maps.shape[1] * maps.shape[2]) for maps in sources.maps])
    order = np.argsort(-(np.abs(pixels) ** 2).sum(1), stable=True)
    peak = pixels[np.arange(len(pixels)), np.abs(pixels).argmax(1)]
    sign = peak / np.abs(peak)
    pairs = [((a / sign[:, None, None])[order], b[order]) for a, b in refined.factors or sources.factors()]
    ordered = Sources(
        (sources.c * sign)[:, order], tuple(a @ b.mT for a, b in pairs), sources.ranks[:, order]
    )
    return refined._replace(model=refined.model._replace(sources=ordered), factors=pairs)


def _models(sets: Sequence[DataSet], refined: Refined) -> list[BTD]:
    """The model of each data set's problem, padded to the caps."""
    sources, models = refined.model.sources, []
    for each, (a, b) in zip(sets, refined.factors or sources.factors(), strict=True):
        (rows, cols, slices), blocks, rank = each.y.shape, each.caps.max_blocks, each.caps.max_rank
        shapes = (blocks, rows, rank), (blocks, cols, rank), (slices, blocks)
        parts: Any = [
            padded(*pair, each.y.dtype) for pair in zip((a * each.unit, b, sources.c), shapes, strict=True)
        ]
        models.append(BTD(*parts))
    return models


@stage()
def _canonical(model: BTD, ranks: Array, nonnegative: bool) -> BTD:
    """The canonical form, except that all data sets share the order and the signs."""
    a, b, scale = unit_maps(model.a, model.b, ranks, nonnegative)
    return BTD(a, b * phase(scale)[:, None, None], model.c * jnp.abs(scale))


def _fit(
    given: _Given, each: DataSet, unit: Array, model: BTD, refined: Refined, index: int, doubt: Doubt
) -> Fit:
    sources, options, real = refined.model.sources, given.options, each.tilt.dtype
    ranks = scalar(padded(sources.ranks[index], (options.max_blocks,), np.dtype(np.int32)))
    solution = each.alone._replace(
        model=_canonical(model, ranks, options.nonnegative),
        ranks=ranks,
        sweeps=scalar(refined.steps),
        converged=scalar(refined.converged, bool),
        doubt=scalar(doubt),
        exceeds_caps=each.alone.exceeds_caps if not each.is_matrix else scalar(False, bool),
    )
    parameters = scalar(refined.model.parameters[index], real)
    fit = assemble(
        given.y, solution.weighing(each.problem), unit, scalar(True, bool), solution, options.caps, parameters
    )
    c = np.where(ranks > 0, fit.model.c, model.c * np.asarray(unit))
    full = sources.c.shape[1] == options.max_blocks
    return fit._replace(model=fit.model._replace(c=jax.device_put(c)), block_cap_reached=jax.device_put(full))
