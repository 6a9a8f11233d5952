"""`uncertainty`: the standard errors of a fit's maps and of C."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Inexact

from jaxbtd._core.checks import (
    as_data,
    as_mask,
    as_model_for,
    check_factors,
    is_traced,
    refuse_unusable,
    unmask,
)
from jaxbtd._core.contractions import divide, multiply_factors, norm, power
from jaxbtd._core.display import listing
from jaxbtd._core.model import BTD, reconstruct
from jaxbtd._decompose.fit import Fit
from jaxbtd._reuse.linearize import linearize
from jaxbtd._reuse.resample import DRAWS, Errors, draw_errors, noise_behind, weights_behind
from jaxbtd._runtime.staging import gathered, solver, stage
from jaxbtd._runtime.tracing import fixed_point, is_direct, known, precise, scalar
from jaxbtd._solver.problem import pose
from jaxbtd._solver.starts.structure import resize

# Each round of learning the noise leaves, of its bias, the share of the noise that the fit absorbs.
_LEARNING_ROUNDS = 3
# A large fit gets fewer batches of draws and fewer steps for each, to stay near this many products.
_BUDGET, _STEPS, _STEPS_FOR_A_BATCH, _MOST_BATCHES = 5e7, (20, 300), 5, 16


class Spread(NamedTuple):
    """What `uncertainty` returns. Read the fields by name: more may follow."""

    maps: Float[Array, "R I J"]
    """The standard error of each entry of `block_maps(fit.model)`. Inf in a row or column never seen."""
    c: Float[Array, "K R"]
    """The same for C. Inf for a slice that was not seen. Absent blocks have zeros in both."""
    understated: Bool[Array, ""]
    """The doubt may be larger: a cap binds, the blocks may not be unique, or a solve did not converge."""
    valid: Bool[Array, ""]
    """False if the fit is not valid, or traced input held NaN or Inf. All errors are then Inf."""

    def __repr__(self) -> str:
        return listing(self, "maps c", "understated valid")


@precise
def uncertainty(y: ArrayLike, fit: Fit, mask: ArrayLike | None = None) -> Spread:
    """The standard errors sqrt(E |estimate - truth|^2) of the maps and of C that `decompose` found.

    They are those of the weighted fit to first order, (J^H W J)^+ J^H W noise, over draws of noise like
    the residual: as uneven, as correlated along each axis, and growing as much with the signal. The ranks
    count as known, and so do each map's norm and its sign or phase. Works under jit and vmap.

    Args:
        y: the (I, J, K) data that was decomposed.
        fit: what `decompose` returned. Its outliers are left out.
        mask: the one that `decompose` was given.

    Raises:
        ValueError, TypeError: for input that cannot be used. Traced input that holds NaN or Inf
            gives `valid` False instead.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be the Fit that decompose returned, not a {type(fit).__name__}")
    y, mask, fit = gathered((*unmask(y, mask), fit))  # XLA's FFT fails on sharded arrays
    data, (a, b, c) = as_model_for(as_data(y), fit.model, "fit.model")
    check_factors(a, b, c, data.shape)
    observed = as_mask(mask, data.shape)
    spread = _uncertainty(data, observed, fit._replace(model=BTD(a, b, c), noise_profile=None))
    if not is_traced(spread) and not spread.valid:
        refuse_unusable(y, data, observed)
    return spread


def _extent(model: BTD) -> tuple[int, int]:
    """The blocks and columns to work on. A direct call leaves out most of the padding."""
    blocks, _, rank = model.a.shape
    if is_direct():
        live = known(model.a).any(1)
        blocks, used = (int(np.flatnonzero(live.any(axis)).max(initial=0)) + 1 for axis in (1, 0))
        rank = min(rank, used + -used % 5)
    return max(blocks, 1), max(rank, 1)


@solver
def _uncertainty(y: Inexact[Array, "I J K"], mask: Bool[Array, "I J K"] | None, fit: Fit) -> Spread:
    blocks, rank = _extent(fit.model)
    work = y.shape[0] * y.shape[1] * blocks * (rank + blocks)
    steps = int(np.clip(_BUDGET / work, *_STEPS))
    batches = min(steps // _STEPS_FOR_A_BATCH, _MOST_BATCHES)
    residual, signal, kept, at, weights, units, valid = _prepare(
        y, mask, fit.outliers, fit.model, blocks, rank
    )
    shapes = (DRAWS, blocks, *y.shape[:2]), (DRAWS, y.shape[2], blocks)
    nothing: Any = [np.zeros(shape, y.dtype) for shape in shapes]

    def learn(taken: Errors, index: Array) -> tuple[Errors, Any]:
        noise = noise_behind(residual, signal, at.model, kept, taken, index == 0)
        return draw_errors(at, weights, noise, index + batches, scalar(steps)), np.False_

    yes = scalar(True, bool)
    taken = fixed_point(learn, Errors(nothing[0], nothing[1], yes), _LEARNING_ROUNDS - 1)[0]
    noise = noise_behind(residual, signal, at.model, kept, taken, ~yes)

    def add(sums: Errors, index: Array) -> tuple[Errors, Any]:
        return _add_squares(sums, draw_errors(at, weights, noise, index, scalar(steps))), np.False_

    sums = fixed_point(add, Errors(nothing[0][0].real, nothing[1][0].real, yes), batches)[0]
    return _spread(sums, batches * DRAWS, units, kept, fit._replace(outliers=None), valid)


@stage("linearizing")
def _prepare(
    y: Array, mask: Array | None, outliers: Array | None, model: BTD, blocks: int, rank: int
) -> tuple:
    """The residual, the maps and C's columns, each at unit size, and the units of the errors in them."""
    if outliers is not None:
        mask = outliers == 0 if mask is None else mask & (outliers == 0)
    problem, unit, valid = pose(y, mask, False)
    valid &= jnp.stack([jnp.isfinite(x).all() for x in model]).all()
    a, b = (resize(resize(jnp.where(valid, x, 0), blocks), rank, 2) for x in model[:2])
    c = divide(resize(jnp.where(valid, model.c, 0), blocks, 1), unit)
    kept = problem.weights(problem.y)
    signal = reconstruct(BTD(a, b, c))
    residual = kept * (problem.y - signal)
    level = divide(norm(residual), jnp.sqrt(kept.sum()))
    map_size, c_size = norm(multiply_factors(a, b), (1, 2)), norm(c, 0)
    live = (map_size > 0) & (c_size > 0)
    model = BTD(divide(a, (map_size * live)[:, None, None]), b, divide(c, c_size * live))
    residual = divide(residual, level)
    weights = weights_behind(residual, model, kept)
    units = divide(level, c_size * live), divide(level * unit, map_size * live)
    at = linearize(model, weights, mask is None)
    return residual, signal, problem.observed, at, weights, units, valid


@stage()
def _add_squares(sums: Errors, errors: Errors) -> Errors:
    maps, c = (power(x).sum(0) for x in (errors.maps, errors.c))
    return Errors(sums.maps + maps, sums.c + c, sums.solved & errors.solved)


@stage()
def _spread(sums: Errors, draws: int, units: tuple, kept: Array | None, fit: Fit, valid: Array) -> Spread:
    maps, c = jnp.sqrt(sums.maps / draws) * units[0][:, None, None], jnp.sqrt(sums.c / draws) * units[1]
    blocks, live, valid = len(fit.ranks), fit.ranks > 0, valid & fit.valid
    maps, c = resize(maps, blocks), resize(c, blocks, 1)
    if kept is not None:
        crossed = kept.any((1, 2))[:, None] & kept.any((0, 2))
        maps = jnp.where(live[:, None, None] & ~crossed, jnp.inf, maps)
        c = jnp.where(live & ~kept.any((0, 1))[:, None], jnp.inf, c)
    sound = fit.unique & fit.converged & sums.solved & ~fit.cap_reached
    return Spread(jnp.where(valid, maps, jnp.inf), jnp.where(valid, c, jnp.inf), ~(sound & valid), valid)
