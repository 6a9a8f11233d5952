"""The tracker's blocks and past, made anew from a decomposition of a few slices."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbtd._core.contractions import divide, gram, power
from jaxbtd._core.model import BTD, reconstruct
from jaxbtd._noise.outliers import typical_size
from jaxbtd._runtime.staging import stage
from jaxbtd._runtime.tracing import known, when
from jaxbtd._solver.canonical import canonical
from jaxbtd._solver.compress import core_of
from jaxbtd._solver.find_blocks import find_blocks, polished
from jaxbtd._solver.problem import Problem
from jaxbtd._solver.solution import Solution
from jaxbtd._solver.starts.coarse_to_fine import coarse_to_fine
from jaxbtd._solver.starts.images import is_image, lively
from jaxbtd._tracker.past import compressor, install
from jaxbtd._tracker.project import inverse_grams
from jaxbtd._tracker.refresh import OLDEST, period, recount_period
from jaxbtd._tracker.slots import into_slots
from jaxbtd._tracker.state import Internals, Past, Plan, TrackerOptions
from jaxbtd._unmix.constrain import constrain

SEED: Any = np.uint32(0)
# The stream waits for these, and the routine updates go on from where they end.
_MOST_SWEEPS = 100
_LONGEST_REVIEW_PERIOD = 2000
# The drift of a block has under _FAINT of its energy, and a course that it explains _MOSTLY.
_FAINT, _MOSTLY, _FEWEST_SLICES_TO_JUDGE = 0.03, 0.7, 8
# Maps whose noise may hold this share of their energy can hide a wrong rank or a mixture. So can slow
# time courses, which are hard to tell from each other.
_DOUBTFUL_NOISE = 0.1


def _without_drift(model: BTD, times: Float[Array, " K"]) -> BTD:
    """Drop faint blocks that are only the drift of another: their course is its course times a ramp.

    `times` numbers the slices from 1, and is 0 for those that stand for the past.
    """
    c = model.c * (times > 0)[:, None]
    energy = power(c).sum(0)
    c = divide(c, jnp.sqrt(energy))
    ramp = c * (times[:, None] - times @ power(c))
    explained = power(c.conj().T @ c) + power(divide(ramp, jnp.linalg.norm(ramp, axis=0)).conj().T @ c)
    faint = energy < _FAINT * (energy * lively(c, times > 0))[:, None]
    keep = ~(faint & (explained > _MOSTLY)).any(0) | ((times > 0).sum() < _FEWEST_SLICES_TO_JUDGE)
    return BTD(model.a * keep[:, None, None], model.b * keep[:, None, None], model.c * keep)


def review_period(age: Array) -> Array:
    """Slices until blocks of this age may be reviewed."""
    return jnp.minimum(age // 2, _LONGEST_REVIEW_PERIOD)


def search(problem: Problem, options: TrackerOptions, echo: Any = False) -> Solution:
    """The stages of `decompose`. A robust tracker stops short of their end when it finds an image."""
    if not options.robust:
        return find_blocks(problem, options, SEED, _MOST_SWEEPS, echo)
    found = coarse_to_fine(problem, options.caps, SEED, stop_at_images=True, echo=echo)
    return when(~known(is_image(found)), lambda found: polished(problem, found, _MOST_SWEEPS), found)


def restart(
    inner: Internals,
    problem: Problem,
    solution: Solution,
    times: Array,
    memory: Array,
    options: TrackerOptions,
) -> tuple[Internals, BTD]:
    """Make the blocks and the past from the solution of `problem`, whose slices stand for `memory` ones.

    Returns the model of the problem too, in slot order.
    """
    if options.nonnegative:
        solution = constrain(problem, solution, options, signed=known(times) == 0)
    model = canonical(solution.model, solution.ranks, options.nonnegative)[0]
    return _adopt(inner, solution.weighing(problem), solution._replace(model=model), times, memory, options)


@stage()
def _adopt(
    inner: Internals,
    problem: Problem,
    solution: Solution,
    times: Array,
    memory: Array,
    options: TrackerOptions,
) -> tuple[Internals, BTD]:
    model = _without_drift(solution.model, times)
    model = into_slots(model, model.c.any(0), inner.blocks.maps)
    blocks = install(model.a, model.b, jnp.ones(options.max_blocks, bool), inner.blocks.maps)

    filled, weights = problem.y, solution.slice_weights * jnp.sqrt(typical_size(solution.pixel_weights))
    if problem.observed is not None:
        filled, entry_weights = problem.fill(reconstruct(model))
        weights *= jnp.sqrt(entry_weights.mean((0, 1)))
    c = model.c * weights[:, None]
    basis = compressor(c, blocks.awake)
    slices = core_of(filled, basis * weights[:, None])
    image = is_image(solution) & options.robust
    zero = jnp.zeros_like(inner.past.drift)
    trend = jnp.zeros_like(blocks.maps)
    past = Past(slices, basis.conj().T @ c, memory.astype(zero.dtype), trend, zero, inner.past.lag)
    covariance = inverse_grams(gram(c), blocks.awake, blocks.awake)[0]
    map_noise = problem.y[..., 0].size * jnp.diagonal(covariance).real

    # The alarm may have been false. Beyond the caps the residual keeps its structure, too.
    watch, echo = inner.watch, jnp.abs(inner.noise.echo) * inner.plan.alarmed
    # Maps from a few slices that share their noise have that much more of it.
    gathered = (1 + echo) / (1 - echo)
    usual = jnp.maximum(
        2 * gathered * watch.usual, jnp.where(solution.exceeds_caps, problem.y[..., 0].size / 8, 0) + 2
    )
    watch = watch._replace(
        pending=0 * watch.pending,
        probe=0 * watch.probe,
        last_weight=0 * watch.last_weight,
        usual=usual,
        surprise=zero,
        quiet=0 * watch.quiet,
    )
    # Ranks found from few slices get a second look.
    again = (inner.plan.alarmed | (memory < 2 * options.quick_look)) & ~image
    age = jnp.minimum(jnp.where(inner.plan.alarmed, 0, inner.plan.age + inner.watch.pending), OLDEST)
    plan = Plan(
        due=jnp.where(again, 2 * options.quick_look, period(past.memory, image, options)),
        refit=again,
        alarmed=jnp.zeros((), bool),
        doubtful=(blocks.awake & ((map_noise > _DOUBTFUL_NOISE) | ~lively(model.c, times > 0))).any(),
        age=age,
        until_recount=recount_period(past.memory) * ~image,
        until_review=review_period(age),
        redealt=jnp.zeros((), bool),
        image=image,
    )
    # What was passing while a video changed is in its new map. High levels let the truth back in.
    seen = 1 if problem.observed is None else problem.observed
    scatter = jnp.sqrt((seen * power(problem.y - reconstruct(model))) @ weights**2)
    levels = jnp.maximum(inner.noise.levels, inner.plan.image * divide(scatter, typical_size(scatter)))
    noise = inner.noise._replace(levels=levels)
    return inner._replace(blocks=blocks, past=past, watch=watch, plan=plan, noise=noise), model
