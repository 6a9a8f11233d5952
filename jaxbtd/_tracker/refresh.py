"""The tracker's routine update: fold the pending slices into the past, and sweep once over it."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxbtd._core.contractions import (
    any_nonzero,
    combine_slices,
    divide,
    mix_maps,
    multiply_factors,
    power,
    transposed_product,
)
from jaxbtd._core.linalg import map_triplets
from jaxbtd._core.model import BTD
from jaxbtd._core.solves import least_squares, nonnegative, sparse_least_squares
from jaxbtd._core.updates import affordable_update, sweep, update_factors
from jaxbtd._noise.running import RunningNoise, level_weights
from jaxbtd._noise.spectrum import LEEWAY, count_above_noise, is_correlated, sampled_edge
from jaxbtd._runtime.tracing import select, when
from jaxbtd._solver.starts.leftover import SAMPLES, Leftover
from jaxbtd._solver.starts.structure import leading_factors
from jaxbtd._solver.uniqueness import parameter_count
from jaxbtd._tracker.film import stayed, with_what_stayed
from jaxbtd._tracker.growth import coverage, evening, is_learning, paced, with_young_pixels
from jaxbtd._tracker.past import compressor, install, normalize
from jaxbtd._tracker.pending import merging_blocks
from jaxbtd._tracker.state import Blocks, Internals, Past, TrackerOptions
from jaxbtd._tracker.watch import ALARM, ASLEEP
from jaxbtd._unmix.constrain import nonnegative_factors

# The adaptive memory, in slices. A longer one would lose new slices in float32's roundoff.
_SHORTEST_MEMORY, _LONGEST_MEMORY = 16.0, 5000.0
# What stays in a video is to be part of its background within seconds.
_LONGEST_IMAGE_MEMORY = 64.0
# The log of the share that one update forgets, per unit of drift.
_FORGETTING_PER_DRIFT = 4.0
# In standard deviations of the cosine between two updates that only average noise.
_CHANCE = 1.5
_TREND_DECAY = 0.7
# The blocks are updated this often within one memory, but never more often than every few slices.
_UPDATES_PER_MEMORY, _SHORTEST_PERIOD = 4, 4
_LONGEST_RECOUNT_PERIOD = 1000
# A residual that usually has this energy along the probe holds something that came in slowly.
_STRUCTURED = 10.0
_SWEEPS_FOR_NEW_NONNEGATIVE_FACTORS = 30
OLDEST = 2**20


def period(memory: Array, image: Array, options: TrackerOptions) -> Array:
    """Slices from one update to the next."""
    usual = jnp.clip(memory / _UPDATES_PER_MEMORY, _SHORTEST_PERIOD, options.capacity).astype(jnp.int32)
    return jnp.where(image, jnp.clip(2 * usual, options.quick_look, options.capacity), usual)


def recount_period(memory: Array) -> Array:
    """Slices from one count of the ranks to the next."""
    return jnp.minimum(2 * memory, _LONGEST_RECOUNT_PERIOD).astype(jnp.int32)


def _fading(inner: Internals, options: TrackerOptions) -> tuple[Array, Float[Array, " W"]]:
    """The weights of the past and of each pending slice."""
    past, count = inner.past, inner.watch.pending
    factor = inner.forgetting if options.schedule is None else options.schedule(inner.seen)
    factor = jnp.asarray(factor, past.memory.dtype)
    memory = past.memory * jnp.exp(-_FORGETTING_PER_DRIFT * past.drift) + count
    longest = jnp.where(inner.plan.image, _LONGEST_IMAGE_MEMORY, _LONGEST_MEMORY)
    memory = jnp.clip(memory, _SHORTEST_MEMORY, longest)
    adaptive = divide(jnp.maximum(jnp.minimum(memory, past.memory + count) - count, 0), past.memory)
    ages = count - 1 - jnp.arange(options.capacity)
    fixed = jnp.where(factor > 0, jnp.minimum(factor, 1), 1)
    old = jnp.where(factor > 0, fixed**count, adaptive)
    # Silence teaches nothing, so nothing is forgotten in it.
    return jnp.where(inner.blocks.awake.any(), old, 1), (ages >= 0) * fixed ** jnp.maximum(ages, 0)


def _fold(inner: Internals, options: TrackerOptions) -> Past:
    """The past with the pending slices in it."""
    past, pending, live = inner.past, inner.pending, inner.blocks.ranks > 0
    old, new = _fading(inner, options)
    memory = jnp.minimum(old * past.memory + new.sum(), OLDEST)
    slices = pending.slices
    if (counted := pending.counted()) is not None:
        estimate = jnp.tensordot(pending.c, inner.blocks.maps, 1)
        # As in `Problem.fill`, but never so far that the update would overshoot where all is seen.
        covered = jnp.maximum(coverage(inner), new.sum() / memory)
        slices = estimate + counted * (slices - estimate) * divide(1.0, covered)[:, None, None]
    fading = jnp.concatenate([jnp.full(len(live), old), new])
    scale = jnp.sqrt(fading)[:, None]
    c = scale * jnp.concatenate([past.c, pending.c])
    basis = compressor(c, live)
    from_past, from_pending = jnp.split((scale * basis).conj(), [len(live)])
    arrived = transposed_product(from_pending.T, slices.reshape(len(slices), -1))
    folded = past.slices @ from_past + arrived.reshape(past.slices.shape)
    past = past._replace(slices=folded, c=basis.conj().T @ c, memory=memory)
    if past.share is None:
        return past
    return when(
        past.share.min() < 1, lambda past: with_young_pixels(past, inner, basis, fading, options.robust), past
    )


def _weights(blocks: Blocks, noise: RunningNoise) -> Float[Array, "I J"]:
    """Where each pixel has a parameter to itself, weights would change nothing and only slow it down."""
    (rows, cols), rank = noise.levels.shape, blocks.ranks.max().astype(noise.levels.dtype)
    return jnp.maximum(level_weights(noise.levels), 1 - (1 - rank / rows) * (1 - rank / cols))


def _weighted(past: Past, blocks: Blocks, noise: RunningNoise) -> Array:
    """The past slices with noisy pixels drawn to the model. Least squares on them is a weighted step."""
    estimate = mix_maps(blocks.maps, past.c)
    return estimate + _weights(blocks, noise)[..., None] * (past.slices - estimate)


def _excess(inner: Internals, options: TrackerOptions) -> Float[Array, ""]:
    """That of the pending slices' noise as `_weighted` leaves it, if they are enough to tell."""

    def measure(_: Array) -> Array:
        live = jnp.arange(options.capacity) < inner.watch.pending
        c = inner.pending.c * live[:, None]
        residual = inner.pending.slices - jnp.tensordot(c, inner.blocks.maps, 1)
        if (counted := inner.pending.counted()) is not None:
            residual *= counted
        rest = Leftover(c, compressor(c, inner.blocks.awake), jnp.moveaxis(residual, 0, 2), live)
        samples, one = (
            rest.resampled() * _weights(inner.blocks, inner.noise),
            jnp.ones_like(inner.noise.excess),
        )
        return when(
            is_correlated(samples, live.sum() - inner.blocks.awake.sum()),
            lambda _: sampled_edge(samples)[1],
            one,
        )

    enough = inner.watch.pending - inner.blocks.awake.sum() >= SAMPLES // 2
    return when(enough & ~inner.plan.image, measure, inner.noise.excess)


def _recount(
    past: Past, model: BTD, blocks: Blocks, noise: RunningNoise, image: Array, options: TrackerOptions
) -> BTD:
    """Give each block the rank of its map as the past shows it, with the other blocks taken out."""
    maps, energy = multiply_factors(model.a, model.b), power(model.c).sum(0)
    residual = past.slices - mix_maps(maps, model.c)
    maps += divide(combine_slices(residual, model.c), energy[:, None, None])
    triplets = map_triplets(maps * (energy > 0)[:, None, None])
    # A smooth time course gathers the noise that successive slices share. An image's fine detail is none.
    leeway = jnp.where(image, 1, LEEWAY * (1 + jnp.abs(noise.echo)) / (1 - jnp.abs(noise.echo)))
    # Nor are a few wild pixels a reason to blur the quiet ones.
    variance = divide(jnp.where(image, 1, power(noise.levels * _weights(blocks, noise)).mean()), energy)
    found = count_above_noise(triplets[1], variance, maps.shape[1:], noise.excess, leeway)
    ranks = jnp.minimum(found, options.max_rank) * (energy > 0)
    if options.nonnegative:
        fresh = nonnegative_factors(maps, ranks, options.max_rank)
        a, b = select((ranks == blocks.ranks)[:, None, None], (model.a, model.b), fresh)
    else:
        a, b = leading_factors(triplets, ranks, options.max_rank)
    return BTD(a, b, model.c)


def _sweep(past: Past, model: BTD, old: Blocks, options: TrackerOptions) -> BTD:
    """Improve the blocks on the past. Its C is updated too, which undoes any mixing of the blocks."""
    update = affordable_update(model)
    if not options.nonnegative:
        solve = sparse_least_squares if update is update_factors else least_squares
        return sweep(past.slices, model, solve, least_squares, update=update).model
    # The past cannot keep its rows of C nonnegative. At the caps nothing else does, so they stay put.
    capped = (old.ranks > 0).all() | (old.ranks == options.max_rank).any()

    def solve_c(gram: Array, rhs: Array, c: Array) -> Array:
        return jnp.where(capped, c, least_squares(gram, rhs, c))

    # Young pixels may lie outside the cone of the factors, which then turn slowly.
    new = (any_nonzero(model.a, 1) != any_nonzero(old.a, 1)).any() | (
        past.share is not None and past.share.min() < 1
    )
    sweeps = jnp.where(new, _SWEEPS_FOR_NEW_NONNEGATIVE_FACTORS, 2)
    return lax.fori_loop(
        0, sweeps, lambda _, m: sweep(past.slices, m, nonnegative, solve_c, update=update).model, model
    )


def _follow_trend(past: Past, old: Blocks, new: Blocks, count: Array) -> Past:
    """Measure drift: updates that only average noise are uncorrelated, while a lag repeats itself."""
    energy = power(past.c).sum(0) * new.awake
    update = new.maps - old.maps
    if past.share is not None:
        # Learning young pixels is no drift, and nor is the change of norm that it brings.
        before, after = old.maps * (past.share == 1), new.maps * (past.share == 1)
        update = (
            after
            - before * jnp.sqrt(divide(power(after).sum((1, 2)), power(before).sum((1, 2))))[:, None, None]
        )
    update *= jnp.sqrt(divide(energy, energy.sum()))[:, None, None]
    size = jnp.sqrt(power(update).sum())
    agreement = divide(jnp.vdot(past.trend, update).real, size * jnp.sqrt(power(past.trend).sum()))
    parameters = parameter_count(new.ranks * new.awake, (*update.shape[1:], 0)).astype(size.dtype)
    chance = _CHANCE / jnp.sqrt(1 + parameters)
    drift = jnp.maximum(agreement - chance, 0)
    # An update closes the share count / memory of the gap between the maps and the new slices.
    lag = jnp.maximum(drift * divide(size * past.memory, count) ** 2, past.lag / 2)
    return past._replace(trend=_TREND_DECAY * past.trend + divide(update, size), drift=drift, lag=lag)


def _improved(
    past: Past,
    inner: Internals,
    noise: RunningNoise,
    recount: Array,
    options: TrackerOptions,
) -> BTD:
    """The blocks after one sweep on the folded past, with their ranks counted anew if that is asked."""
    old, uneven = inner.blocks, level_weights(noise.levels.max()) < 1
    target = past._replace(slices=when(uneven, lambda _: _weighted(past, old, noise), past.slices))
    model = BTD(old.a, old.b, past.c)
    if even := evening(past):
        target = target._replace(slices=target.slices * even[0][:, None] * even[1])
        model = BTD(model.a * even[0], model.b * even[1], model.c)
    model = when(recount, lambda model: _recount(target, model, old, noise, inner.plan.image, options), model)
    model = _sweep(target, model, old, options)
    if even:
        model = BTD(model.a / even[0], model.b / even[1], model.c)
    # A sleeping block gets no new evidence, and would be fitted to noise once the old has faded.
    a, b = select(old.awake[:, None, None], (model.a, model.b), (old.a, old.b))
    return normalize(BTD(a, b, jnp.where(old.awake, model.c, past.c)), options.nonnegative)


def refresh(inner: Internals, options: TrackerOptions) -> Internals:
    """Update the blocks with the pending slices, and plan the next look at them."""
    old, watch, plan = inner.blocks, inner.watch, inner.plan
    past, recount, learning = _fold(inner, options), plan.until_recount <= watch.pending, is_learning(inner)
    # What is not learnt yet would pass for more rank. In an image that is what it is.
    recount = jnp.where(learning, plan.image, recount)
    if (new := stayed(inner.film)) is not None:
        past = when(new.any(), lambda past: with_what_stayed(past, inner, new), past)
        # A large new patch needs more rank, unless there is little more to have.
        recount |= (new.sum() > min(new.shape)) & (10 * old.ranks.max() < 9 * options.max_rank)
    noise, typical = inner.noise.centred()
    # Elsewhere each slice measures the overall level anew.
    watch = watch._replace(noise=watch.noise * jnp.where(plan.image, typical, 1))
    noise = noise._replace(excess=when(recount, lambda _: _excess(inner, options), noise.excess))
    model = _improved(past, inner, noise, recount, options)
    awake = jnp.where(old.awake, watch.quiet < ASLEEP, watch.quiet <= 0)
    blocks = install(model.a, model.b, awake, old.maps)
    past = _follow_trend(past._replace(c=model.c), old, blocks, watch.pending)

    age = jnp.minimum(plan.age + watch.pending, OLDEST)
    until_review = jnp.maximum(plan.until_review - watch.pending, 0)
    suspect = plan.doubtful | ((watch.usual > _STRUCTURED) & ~blocks.awake.all())
    review = suspect & (until_review == 0) & ~plan.image & ~learning
    next_recount = recount_period(past.memory)
    plan = plan._replace(
        due=jnp.where(
            review, options.capacity, paced(period(past.memory, plan.image, options), past, options)
        ),
        refit=review,
        age=age,
        until_recount=jnp.where(
            recount, next_recount, jnp.minimum(plan.until_recount - watch.pending, next_recount)
        ),
        until_review=until_review,
    )
    # A merger leaves no trace in the residual, so it raises the alarm itself.
    surprise = jnp.where(merging_blocks(inner, options).any() & ~plan.image, 2 * ALARM, watch.surprise)
    watch = watch._replace(pending=jnp.zeros_like(watch.pending), surprise=surprise)
    return inner._replace(blocks=blocks, past=past, plan=plan, watch=watch, noise=noise)
