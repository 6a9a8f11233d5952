"""The tracker's answer to a change or a doubt: find the blocks anew, and take them if they are better."""

import jax.numpy as jnp
from jax import Array

from jaxbtd._core.contractions import any_nonzero, divide, mix_maps, power
from jaxbtd._core.model import BTD
from jaxbtd._runtime.staging import stage
from jaxbtd._runtime.tracing import known, select
from jaxbtd._solver.criterion import description_length
from jaxbtd._solver.problem import Problem
from jaxbtd._solver.starts.images import lively
from jaxbtd._solver.starts.slice_space import slice_space
from jaxbtd._solver.starts.subspace import Span
from jaxbtd._solver.uniqueness import parameter_count
from jaxbtd._tracker.past import compressor
from jaxbtd._tracker.pending import merging_blocks, pending_problem, present_blocks
from jaxbtd._tracker.restart import SEED, restart, review_period, search
from jaxbtd._tracker.state import Internals, TrackerOptions

# The share of C that a review may change without a word.
_SMALL_STEP = 0.05
# At the caps any new fit is closer to the slices it was made from. To count it must gain this share.
_WORTHWHILE = 0.2
# A running correlation between slices that chance does not reach.
_CLEAR_ECHO = 0.2


def refit(inner: Internals, options: TrackerOptions) -> Internals:
    """Restart from the pending slices and from the past of the blocks that they still hold.

    That past tells apart blocks whose time courses are too slow to differ within the pending slices.
    """
    old, both = _old_and_new(inner, options)
    echo = abs(known(inner.noise.echo)) > _CLEAR_ECHO
    span = slice_space(both, options.max_blocks, SEED, echo=echo).span
    problem, times, memory, rounding = _evidence(inner, old, span, options)
    problem, solution = search(problem, options, rounding, echo, inner.plan.image)
    new, model = restart(inner, problem, solution, times, memory, options)
    return _reviewed(inner, new, problem, model, solution.exceeds_caps, options)


@stage()
def _old_and_new(inner: Internals, options: TrackerOptions) -> tuple[Array, Array]:
    """The past of the blocks that go on, and that with the pending slices, filled in, after it."""
    past, fresh = inner.past, pending_problem(inner, options)
    # An image of the past would stay on as a block beside the new one.
    keep = present_blocks(inner) & ~merging_blocks(inner, options) & ~inner.plan.image
    # A first look can leave traces of a departed block in the past, so the second avoids it.
    second_look = ~inner.plan.alarmed & (inner.watch.hushed > 0)
    keep &= ~(second_look & lively(inner.pending.c, jnp.arange(options.capacity) < inner.watch.pending))
    if past.share is not None:
        # The noise of young pixels would pass for structure.
        keep &= past.share.min() == 1
    basis = compressor(past.c, keep)
    old = (past.slices - mix_maps(inner.blocks.maps, past.c * ~keep)) @ basis.conj()
    filled, _ = fresh.fill(mix_maps(inner.blocks.maps, inner.pending.c))
    return old, jnp.concatenate([old, filled * any_nonzero(fresh.y, (0, 1))], 2)


@stage()
def _evidence(
    inner: Internals, old: Array, span: Span, options: TrackerOptions
) -> tuple[Problem, Array, Array, Array | None]:
    """The problem to restart from, the times of its slices, how many it stands for, and their rounding."""
    past, fresh, slots = inner.past, pending_problem(inner, options), options.max_blocks
    # The new blocks come first: if the caps cannot hold both, the past goes.
    kept = any_nonzero(old) & ~(inner.plan.alarmed & (span.clear_dimension() > slots))
    # A past that is shorter than the pending slices adds little, and may be made of the same ones.
    kept &= inner.plan.alarmed | (past.memory > inner.watch.pending)
    old *= kept
    problem = Problem(jnp.concatenate([old, fresh.y], 2))
    if fresh.observed is not None:
        observed = jnp.concatenate([jnp.broadcast_to(any_nonzero(old, (0, 1)), old.shape), fresh.observed], 2)
        least_scale = None if fresh.least_scale is None else jnp.pad(fresh.least_scale, (slots, 0), "edge")
        problem = Problem(problem.y * observed, observed, least_scale)
    times = jnp.arange(1 - slots, 1 + options.capacity, dtype=past.memory.dtype).clip(0)
    times *= times <= inner.watch.pending
    rounding = None if inner.film is None else divide(inner.film.rounding, inner.watch.noise)
    return problem, times, kept * past.memory + inner.watch.pending, rounding


@stage()
def _reviewed(
    old: Internals, new: Internals, problem: Problem, model: BTD, capped: Array, options: TrackerOptions
) -> Internals:
    """The new state, unless it only deals the same blocks out anew. Other blocks are reported as a change."""
    fresh = (jnp.arange(options.capacity) < old.watch.pending)[:, None]
    before, after = old.pending.c * fresh, model.c[options.max_blocks :] * fresh
    continuous = power(after - before).sum() <= _SMALL_STEP**2 * power(before).sum()

    y = problem.y[..., options.max_blocks :]
    seen = fresh[:, 0] if problem.observed is None else problem.observed[..., options.max_blocks :]
    seen, reals = jnp.broadcast_to(seen, y.shape).astype(y.real.dtype), 1 + jnp.iscomplexobj(y)

    def length(inner: Internals, c: Array, handicap: Array | float) -> Array:
        error = (seen * power(y - mix_maps(inner.blocks.maps, c))).sum() / (1 - handicap)
        ranks = inner.blocks.ranks * inner.blocks.awake
        parameters = parameter_count(ranks, (*y.shape[:2], old.watch.pending))
        return description_length(error, (seen * power(y)).sum(), reals * seen.sum(), reals * parameters)

    better = length(new, after, _WORTHWHILE * capped.astype(seen.dtype)) < length(old, before, 0)
    taken = old.plan.alarmed | (old.watch.hushed > 0) | continuous | better
    new = new._replace(plan=new.plan._replace(redealt=~continuous))
    # With nothing due, the routine update takes the pending slices in.
    plan = old.plan._replace(
        due=0 * old.plan.due,
        refit=~jnp.ones((), bool),
        until_review=review_period(new.plan.age) + old.watch.pending,
    )
    return select(taken, new, old._replace(plan=plan))
