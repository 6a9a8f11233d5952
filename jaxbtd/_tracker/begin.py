"""The tracker's first state, from a decomposition of the first slices."""

import jax.numpy as jnp
from jax import Array

from jaxbtd._core.contractions import divide, power
from jaxbtd._core.linalg import roundoff
from jaxbtd._core.model import BTD, reconstruct
from jaxbtd._noise.outliers import typical_size
from jaxbtd._noise.pictures import rounding_noise
from jaxbtd._noise.running import first_noise
from jaxbtd._noise.spectrum import LEEWAY
from jaxbtd._runtime.staging import solver, stage
from jaxbtd._runtime.tracing import select
from jaxbtd._solver.problem import Problem, pose
from jaxbtd._solver.residuals import residual_sums
from jaxbtd._solver.starts.images import lively
from jaxbtd._tracker.batches import stream_by_stream
from jaxbtd._tracker.past import compressor
from jaxbtd._tracker.restart import restart, search
from jaxbtd._tracker.state import Info, Internals, State, TrackerOptions, as_state, blank

# A first slice with an entry this many times the usual peak would push the others below roundoff.
_SPIKE = 1e4
# Until drift has been measured, this share of the lively blocks' energy is put down to it.
_FIRST_LAG = 2e-3


@solver
@stream_by_stream
def begin(y: Array, mask: Array | None, forgetting: Array, asked: TrackerOptions) -> tuple[State, Info]:
    """The state after the (I, J, K) slices y, and their trace."""
    options = asked.saving(())
    inner, given, rounding, unit, times, count = _first_evidence(y, mask, forgetting, options)
    problem, solution = search(given, options, rounding)
    inner, model = restart(inner, problem, solution, times, count, options)
    problem = solution.weighing(problem)._replace(pixel_weights=None)
    inner = _with_first_noise(inner, problem, model)
    inner, trace = _first_trace(inner, y, given.observed, problem, unit, times, model, asked)
    return as_state(inner, options), trace


@stage()
def _first_evidence(y: Array, mask: Array | None, forgetting: Array, options: TrackerOptions) -> tuple:
    rows, cols, slices = y.shape
    y = y if mask is None else jnp.where(mask, y, 0)
    usable = jnp.isfinite(y).all((0, 1))
    y = jnp.where(usable, y, 0)
    peak = jnp.abs(y).max((0, 1))
    usable &= (peak > 0) & (options.robust | (peak / _SPIKE <= typical_size(peak)))
    problem, unit, _ = pose(y * usable, None if mask is None else mask & usable, options.robust)

    inner = blank(rows, cols, y.dtype, options)
    plan = inner.plan._replace(age=jnp.int32(options.capacity))
    inner = inner._replace(plan=plan, forgetting=forgetting, seen=jnp.int32(slices))
    times = usable * jnp.arange(1, slices + 1, dtype=unit.dtype)
    rounding = None
    if inner.film is not None:
        rounding = rounding_noise(problem.y)
        inner = inner._replace(film=inner.film._replace(rounding=rounding * unit))
    return inner, problem, rounding, unit, times, usable.sum(dtype=unit.dtype)


@stage()
def _first_trace(
    inner: Internals,
    y: Array,
    observed: Array | None,
    problem: Problem,
    unit: Array,
    times: Array,
    model: BTD,
    options: TrackerOptions,
) -> tuple[Internals, Info]:
    sums, _, kept = residual_sums(problem, model)
    noise = unit * jnp.sqrt(divide(sums.error, sums.entries))
    typical = typical_size(noise) / jnp.sqrt(power(inner.noise.levels).mean())
    ranks = jnp.tile(inner.blocks.ranks, (len(times), 1))
    residual = jnp.sqrt(divide(sums.error, sums.energy))
    trace = Info(model.c * unit, ranks, residual, noise, jnp.zeros(len(times), bool), times == 0)
    saved = {"estimate": unit * reconstruct(model)}
    if kept is not None and observed is not None:
        saved["outliers"] = jnp.where((kept < observed) & (times > 0), y - saved["estimate"], 0)
    trace = trace._replace(**{name: jnp.moveaxis(saved[name], 2, 0) for name in options.save})
    return inner._replace(watch=inner.watch._replace(noise=typical)), trace


@stage()
def _with_first_noise(inner: Internals, problem: Problem, model: BTD) -> Internals:
    residual = problem.y - reconstruct(model)
    kept = problem.weights(residual)
    size = jnp.sqrt(power(kept * residual).sum((0, 1)))
    directions = compressor(divide(model.c, size[:, None]), inner.blocks.awake)
    levels, echo, usual = first_noise(
        kept * residual, kept, directions @ directions.conj().T, problem.pixel_noise
    )
    # Roundoff says nothing of the noise to come.
    measured = size @ size > LEEWAY**2 * roundoff(size.dtype) * power(kept * problem.y).sum()
    noise = select(measured, inner.noise._replace(levels=levels, echo=echo), inner.noise)
    # The probe turns to where the noise is strongest, so what is usual is learnt from above.
    usual = jnp.maximum(inner.watch.usual, jnp.where(measured, LEEWAY * usual - 2, 0))
    energy = power(model.c).sum(0)
    lag = _FIRST_LAG * divide(energy @ lively(model.c, size > 0), energy.sum())
    return inner._replace(
        noise=noise, past=inner.past._replace(lag=lag), watch=inner.watch._replace(usual=usual)
    )
