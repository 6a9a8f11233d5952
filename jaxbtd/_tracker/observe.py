"""The tracker's work on every slice: its row of C, its noise, and the evidence of a change."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Inexact

from jaxbtd._core.contractions import divide, power
from jaxbtd._core.linalg import resolution, roundoff
from jaxbtd._noise.running import RUNNING_RATE
from jaxbtd._noise.spectrum import LEEWAY
from jaxbtd._runtime.tracing import select, when
from jaxbtd._solver.problem import Problem, Units, posed
from jaxbtd._tracker.film import blend, look_at_frame
from jaxbtd._tracker.growth import expected_misfit, learnt
from jaxbtd._tracker.project import Projection, entry_weights, project
from jaxbtd._tracker.state import Info, Internals, Look, Pending, TrackerOptions, Watch, shown
from jaxbtd._tracker.watch import quieter, react, tested


def _unresolved(energy: Array, c: Inexact[Array, " R"]) -> Array:
    """The energy of the error that the arithmetic leaves in a slice.

    Blocks blur each other, but the strongest is exact to roundoff, so a baseline hides nothing.
    """
    others = jnp.where(jnp.arange(len(c)) == jnp.argmax(power(c)), 0, power(c)).sum()
    return resolution(c.dtype) * others + LEEWAY**2 * roundoff(c.dtype) * energy


class _Sums(NamedTuple):
    """Over the entries of a slice that count. `even` is its residual with the pixels at one level."""

    error: Array
    energy: Array
    even_energy: Array
    probe_energy: Array
    probe_by_even: Array
    probe_by_last: Array
    last_by_even: Array
    entries: Array


def _sums(y: Array, fit: Projection, kept: Array, even: Array, inner: Internals) -> _Sums:
    """On a CPU each operation has its price, so they are all taken together."""
    probe, last = inner.watch.probe, inner.noise.last
    vectors = [kept * x for x in (fit.residual, y)] + [even, probe]
    pairs = [(x, x) for x in vectors] + [(probe, even), (probe, last), (last, even)]
    terms = [(one.conj() * other).ravel() for one, other in pairs] + [kept.ravel().astype(y.dtype)]
    add = lambda left, right: jax.tree.map(lax.add, left, right)  # noqa: E731
    sums = lax.reduce(terms, [jnp.zeros((), y.dtype)] * len(terms), add, (0,))
    return _Sums(*map(jnp.real, sums))._replace(probe_by_even=sums[4], probe_by_last=sums[5])


class _Level(NamedTuple):
    """The noise of a typical pixel in one slice, in that slice's unit."""

    own: Array
    running: Array
    taken: Array
    measured: Bool[Array, ""]
    """The residual is more than roundoff."""
    to_white: Array
    """The factor that brings the even residual to unit variance. Roundoff stays as small as it is."""


def _level(sums: _Sums, dof: Array, fit: Projection, running: Array) -> _Level:
    own, floor = jnp.sqrt(sums.even_energy / dof), jnp.sqrt(_unresolved(sums.energy, fit.all_c) / dof)
    # The running level is steadier than a slice's own, and serves unless the slice contradicts it.
    latitude = 1 + 2 / jnp.sqrt(dof)
    taken = jnp.maximum(jnp.clip(running, own / latitude, own * latitude), floor)
    to_white = divide(own, jnp.maximum(own, floor) * jnp.sqrt(sums.even_energy / fit.residual.size))
    return _Level(own, running, taken, own > floor, to_white)


def _watched(inner: Internals, fit: Projection, sums: _Sums, level: _Level, unit: Array) -> Watch:
    """The evidence of a change after one more slice."""
    watch, echo, loudness = inner.watch, inner.noise.echo, divide(level.taken, level.running) ** 2
    news = sums.probe_by_even * level.to_white - echo * sums.probe_by_last
    along = divide(news, jnp.sqrt(sums.probe_energy * (1 - echo**2)))
    lag = inner.past.lag * divide(sums.energy, jnp.maximum(level.running, 1e-6) ** 2)
    seen = tested(watch, inner.noise.last, along, loudness, lag + expected_misfit(inner))
    variance = fit.variance * jnp.maximum(divide(sums.error, sums.even_energy), 1)
    heard = divide(power(divide(fit.all_c, level.taken)), variance)
    running = watch.noise * jnp.clip(loudness, 0.1, 10) ** RUNNING_RATE
    return seen._replace(
        pending=watch.pending + 1,
        noise=jnp.where(level.running > 0, running, level.taken * unit),
        usual=jnp.where(inner.plan.alarmed, watch.usual, seen.usual),
        quiet=quieter(watch.quiet, heard),
    )


def _look(inner: Internals, problem: Problem, unit: Array, options: TrackerOptions) -> Look:
    """The `Look` at the one slice of `problem`, which is in this unit."""
    blocks, noise, y = inner.blocks, inner.noise, problem.y[..., 0]
    fit = project(blocks, problem, noise.levels, options)
    weights = entry_weights(problem, fit.residual, noise.levels, fit.scale)
    kept, even = weights > 0, weights * fit.residual / noise.levels
    sums = _sums(y, fit, kept, even, inner)
    dof = jnp.maximum(sums.entries - (blocks.ranks > 0).sum(dtype=unit.dtype), 1)
    level = _level(sums, dof, fit, divide(inner.watch.noise, unit))

    correlation, loudness = sums.last_by_even * level.to_white / y.size, divide(level.taken, level.running)
    fresh = (sums.energy > 0) & ~noise.repeats(correlation, loudness)
    watch = select(fresh, _watched(inner, fit, sums, level, unit), inner.watch)

    # Until the blocks are found anew after an alarm, the residual is no measure of the noise.
    typical = fit.scale if options.robust else level.own
    telling = fresh & level.measured & (typical > 0) & ~inner.plan.alarmed
    observed = 1.0 if problem.observed is None else problem.observed[..., 0]
    levels = jnp.where(
        telling, noise.next_levels(fit.residual, typical, observed, options.robust), noise.levels
    )
    noise = select(fresh, noise._replace(last=even * level.to_white, last_loudness=loudness), noise)._replace(
        levels=levels, echo=jnp.where(telling, noise.next_echo(correlation), noise.echo)
    )

    c = fit.c_of(shown(blocks, watch))
    error = when(
        (c != fit.all_c).any(),
        lambda _: power(kept * (y - blend(c, blocks.maps))).sum(),
        sums.error,
    )
    # Filling in what is missing raises the noise by 1 / sqrt(coverage).
    scale = divide(jnp.sqrt(sums.entries / y.size), level.taken)
    deviation = jnp.sqrt(sums.error / dof)
    return Look(c, kept, weights > 0.5, scale, error, sums.energy, deviation, watch, noise, inner.film)


def observe(
    inner: Internals,
    given: Inexact[Array, "I J"],
    mask: Bool[Array, "I J"] | None,
    units: Units,
    options: TrackerOptions,
) -> tuple[Internals, Info]:
    """Take in one slice. The blocks do not change."""
    mask = jnp.ones(given.shape, bool) if options.masked and mask is None else mask
    unit, seen, known = units.unit, jnp.ones(given.shape, bool) if mask is None else mask, learnt(inner)
    judged = seen if known is None else seen & known

    def problem() -> Problem:
        whole = posed(given[..., None], None if mask is None else mask[..., None], units)
        return whole if known is None else whole._replace(observed=judged[..., None].astype(unit.dtype))

    def usual() -> Look:
        return _look(inner, problem(), unit, options)

    def in_film() -> Look:
        return look_at_frame(inner, problem(), unit, options)

    look = lax.cond(inner.plan.image & (unit > 0), in_film, usual) if options.robust else usual()
    usable = units.valid & (unit > 0) & ((look.energy > 0) | inner.plan.image)
    watch, plan, changed = react(look.watch, inner.plan, inner.blocks, options)

    observed = seen if options.weighted else None
    inliers = look.inliers | (seen ^ judged) if options.robust else None
    pending = jax.tree.map(
        lambda old, new: lax.dynamic_update_index_in_dim(old, new, inner.watch.pending, 0),
        inner.pending,
        Pending(problem().y[..., 0] * look.scale, observed, look.c * look.scale, inliers),
    )
    c = jnp.where(usable, look.c * unit, 0)
    estimate = blend(c, inner.blocks.maps)
    saved = {"estimate": estimate, "outliers": jnp.where(usable & judged & ~look.kept, given - estimate, 0)}
    info = Info(
        c=c,
        ranks=inner.blocks.ranks * shown(inner.blocks, watch),
        residual=jnp.sqrt(divide(look.error, look.energy)) * usable,
        noise=look.deviation * unit * usable,
        changed=changed & usable,
        skipped=~usable,
        **{name: saved[name] for name in options.save},
    )
    plan = select(usable, plan, inner.plan)
    inner = inner._replace(pending=pending, watch=watch, plan=plan, noise=look.noise, film=look.film)
    return inner._replace(seen=inner.seen + 1), info
