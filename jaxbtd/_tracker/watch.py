"""The running evidence that the tracker's model no longer holds, and the answer to it."""

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from jaxbtd._core.contractions import phase, power
from jaxbtd._noise.running import RUNNING_RATE
from jaxbtd._tracker.state import Blocks, Plan, TrackerOptions, Watch

# A block is silent in a slice when its squared coefficient is under _AUDIBLE noise variances. It
# falls asleep after about 20 such slices, and one loud slice wakes it.
_AUDIBLE, ASLEEP = 4.0, 15.0
# A residual is surprising beyond this multiple of its usual energy along the probe. One slice adds
# less than an alarm needs, so a lone spike raises none.
_SURPRISING, _MOST_SURPRISE, ALARM = 8.0, 14.0, 20.0
# Noise alone stays under this energy along the probe in 999 slices of 1000.
_CHANCE = 11.0
_PROBE_DECAY = 0.9


def tested(watch: Watch, last: Inexact[Array, "I J"], along: Array, loudness: Array, lag: Array) -> Watch:
    """After a residual whose new part, at unit noise, has this component `along` the probe.

    Under white noise of any level that is standard normal, because the probe was made from other
    slices. Only now does the `last` residual join it, so noise that two neighbours share is no evidence.
    `loudness` is the residual's variance over the running one, and `lag` the energy that drift explains.
    """
    probe = _PROBE_DECAY * watch.probe + watch.last_weight * last
    # Scaling to unit noise hides how large a misfit is. That is put back once chance is ruled out.
    energy = (
        power(along)
        * jnp.where(power(along) > _CHANCE * watch.usual, jnp.clip(loudness, 1, 1e6), 1)
        / (1 + lag)
    )
    surprise = watch.surprise + jnp.minimum(energy / watch.usual - _SURPRISING, _MOST_SURPRISE)
    usual = watch.usual + RUNNING_RATE * (jnp.minimum(energy, _SURPRISING * watch.usual) - watch.usual)
    return watch._replace(
        probe=probe,
        last_weight=phase(along).conj() * jnp.maximum(jnp.abs(along), 1),
        usual=jnp.maximum(usual, 1),
        surprise=jnp.maximum(surprise, 0),
    )


def quieter(quiet: Array, heard: Array) -> Array:
    """The evidence that blocks are silent, after a slice with these squared coefficients over their noise."""
    return jnp.clip(quiet + 1 - heard / _AUDIBLE, 0, ASLEEP)


def react(watch: Watch, plan: Plan, blocks: Blocks, options: TrackerOptions) -> tuple[Watch, Plan, Array]:
    """Answer an alarm, or a block that fell asleep or woke, and say whether that is a new change."""
    alarm = (watch.surprise > ALARM) & ~plan.alarmed
    switched = (blocks.ranks > 0) & jnp.where(blocks.awake, watch.quiet >= ASLEEP, watch.quiet <= 0)
    switched = switched.any() & ~plan.alarmed & ~alarm
    changed = alarm | ((switched | plan.redealt) & (watch.hushed == 0))
    plan = plan._replace(
        due=jnp.where(alarm, options.quick_look, jnp.where(switched, 0, plan.due)),
        refit=alarm | (plan.refit & ~switched),
        alarmed=alarm | plan.alarmed,
        redealt=jnp.zeros((), bool),
    )
    # Clearing up after an alarm takes longer than for several blocks to fall asleep together.
    hushed = jnp.where(alarm, 2 * options.capacity, jnp.where(changed, options.quick_look, watch.hushed - 1))
    # Pending slices from before a change are dropped: they would blur the new model.
    watch = watch._replace(pending=jnp.where(alarm, 0, watch.pending), hushed=jnp.maximum(hushed, 0))
    return watch, plan, changed
