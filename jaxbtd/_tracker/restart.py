"""The tracker's blocks and past, made anew from a decomposition of a few slices."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbtd._core.contractions import any_nonzero, divide, gram, map_gram, mix_maps, multiply_factors, power
from jaxbtd._core.model import BTD, reconstruct
from jaxbtd._noise.outliers import typical_size
from jaxbtd._runtime.staging import stage
from jaxbtd._runtime.tracing import either, known, select
from jaxbtd._solver.canonical import canonical
from jaxbtd._solver.compress import core_of
from jaxbtd._solver.find_blocks import find_blocks, polished
from jaxbtd._solver.problem import Problem
from jaxbtd._solver.solution import Solution
from jaxbtd._solver.starts.coarse_to_fine import coarse_to_fine
from jaxbtd._solver.starts.images import dominant_blocks, is_image, lively
from jaxbtd._solver.starts.slice_space import slice_space
from jaxbtd._tracker.background import background, head_start
from jaxbtd._tracker.growth import share_after_restart
from jaxbtd._tracker.past import compressor, install
from jaxbtd._tracker.pending import present_blocks
from jaxbtd._tracker.project import inverse_grams
from jaxbtd._tracker.refresh import OLDEST, period, recount_period
from jaxbtd._tracker.slots import into_slots
from jaxbtd._tracker.state import Internals, Past, Plan, TrackerOptions
from jaxbtd._tracker.watch import ASLEEP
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


def _resting(inner: Internals, model: BTD) -> Bool[Array, " R"]:
    """Old blocks that the slices do not show. They sleep on in their slots, unless new ones explain them."""
    old, live = inner.blocks, any_nonzero(model.c, 0)
    maps = multiply_factors(model.a, model.b)
    overlap = jnp.tensordot(maps.conj(), old.maps, ((1, 2), (1, 2)))
    explained = (overlap.conj() * (inverse_grams(map_gram(maps), live, live)[0] @ overlap)).sum(0).real
    return (
        (old.ranks > 0)
        & (~old.awake | (inner.plan.alarmed & ~present_blocks(inner)))
        & ~live
        & (explained < _MOSTLY)
    )


def review_period(age: Array) -> Array:
    """Slices until blocks of this age may be reviewed."""
    return jnp.minimum(age // 2, _LONGEST_REVIEW_PERIOD)


def search(
    problem: Problem,
    options: TrackerOptions,
    rounding: Any = None,
    echo: Any = False,
    film: Array | None = None,
) -> tuple[Problem, Solution]:
    """The stages of `decompose`. A robust tracker leaves them when it finds an image, or knows of a `film`.

    The problem then comes back without what moves. `rounding` is the noise of rounding its entries.
    """
    if not options.robust:
        return problem, find_blocks(problem, options, SEED, _MOST_SWEEPS, echo)

    def searched() -> Solution:
        return coarse_to_fine(problem, options.caps, SEED, stop_at_images=True, echo=echo)

    def dominant() -> Solution:
        return dominant_blocks(slice_space(problem.y, options.max_blocks, SEED), options.caps)

    found = searched() if film is None else either(film, dominant, searched)
    return either(
        known(is_image(found)) | (film is not None and known(film)),
        lambda: background(problem, found, rounding, options.caps, SEED),
        lambda: (problem, polished(problem, found, _MOST_SWEEPS)),
    )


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
    model = into_slots(model, any_nonzero(model.c, 0), inner.blocks.maps)
    image = is_image(solution) & options.robust
    resting, old = _resting(inner, model) & ~image, inner.blocks
    blocks = install(*select(resting[:, None, None], (old.a, old.b), (model.a, model.b)), ~resting, old.maps)

    filled, weights = problem.y, solution.slice_weights * jnp.sqrt(typical_size(solution.pixel_weights))
    if problem.observed is not None:
        filled, entry_weights = problem.fill(reconstruct(model))
        weights *= jnp.sqrt(entry_weights.mean((0, 1)))
    c = model.c * weights[:, None]
    # One more slice for each resting block holds its past.
    own = jnp.diag(resting * jnp.sqrt(power(inner.past.c).sum(0))).astype(c.dtype)
    basis, for_own = jnp.split(compressor(jnp.concatenate([c, own]), blocks.ranks > 0), [len(c)])
    slices = core_of(filled, basis * weights[:, None]) + mix_maps(old.maps, for_own.conj().T @ own)
    zero = jnp.zeros_like(inner.past.drift)
    trend = jnp.zeros_like(blocks.maps)
    past_c = basis.conj().T @ c + for_own.conj().T @ own
    past = Past(slices, past_c, memory.astype(zero.dtype), trend, zero, inner.past.lag)
    if inner.past.share is not None and problem.observed is not None:
        past = past._replace(share=share_after_restart(inner.past.share, problem.observed))
    covariance = inverse_grams(gram(c), blocks.awake, blocks.awake)[0]
    map_noise = problem.y[..., 0].size * jnp.diagonal(covariance).real

    # The alarm may have been false. Beyond the caps the residual keeps its structure, too.
    watch, echo = inner.watch, jnp.abs(inner.noise.echo) * inner.plan.alarmed
    # Maps from a few slices that share their noise have that much more of it.
    gathered = (1 + echo) / (1 - echo)
    usual = jnp.maximum(
        2 * gathered * watch.usual, jnp.where(solution.exceeds_caps, problem.y[..., 0].size / 8, zero) + 2
    )
    watch = watch._replace(
        pending=0 * watch.pending,
        probe=0 * watch.probe,
        last_weight=0 * watch.last_weight,
        usual=usual,
        surprise=zero,
        quiet=ASLEEP * resting.astype(zero.dtype),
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
    film, noise = inner.film, inner.noise
    if film is not None and problem.observed is not None:
        film = film._replace(c=jnp.zeros_like(film.c), covered=image * head_start(problem.observed))
        noise = noise._replace(levels=jnp.where(image, solution.pixel_noise, noise.levels))
        # Frames wait in units of the running level, so their weights say how far that has moved.
        watch = watch._replace(
            noise=jnp.where(image, divide(watch.noise, solution.slice_weights.max()), watch.noise)
        )
    return inner._replace(blocks=blocks, past=past, watch=watch, plan=plan, noise=noise, film=film), model
