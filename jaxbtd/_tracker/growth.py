"""Slices that gain rows and columns. The new pixels are young: they have seen only a share of the past."""

import dataclasses

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float, Inexact

from jaxbtd._core.contractions import divide, gram, mix_maps, power
from jaxbtd._noise.spectrum import SIGMAS
from jaxbtd._runtime.staging import stage
from jaxbtd._runtime.tracing import scalar
from jaxbtd._solver.uniqueness import parameter_count
from jaxbtd._tracker.state import Internals, Past, State, TrackerOptions, as_state

# With this share of the past a pixel is like any other.
_GROWN_UP = 0.75
_ROBUST_ROUNDS = 20


def grown(state: State, rows: int, cols: int) -> State:
    """The state for slices with so many more rows and columns. Pending slices lack them, so it is masked."""
    for name, more, basis in zip(
        ("rows", "columns"), (rows, cols), state.internals.bases or (), strict=False
    ):
        if more and basis is not None:
            raise ValueError(
                f"the {name} have a basis, so the slices cannot gain any: give init the features of all "
                f"{name} to come, and mask those that are not there yet"
            )
    blocks = state.internals.blocks
    shape = blocks.a.shape[1] + rows, blocks.b.shape[1] + cols
    max_rank = min(shape) if state.options.uncapped else state.options.max_rank
    options = dataclasses.replace(state.options, masked=True, max_rank=max_rank)
    return as_state(_padded(state.internals, rows, cols, options), options)


@stage()
def _padded(inner: Internals, rows: int, cols: int, options: TrackerOptions) -> Internals:
    blocks, past, pending, watch, plan, noise, _, _, film, _ = inner

    def wider(x: Array, axis: int = 0, value: int = 0) -> Array:
        margins = [(0, 0)] * x.ndim
        margins[axis : axis + 2] = (0, rows), (0, cols)
        return jnp.pad(x, margins, constant_values=scalar(value, x.dtype))

    a, b = (
        jnp.pad(factor, [(0, 0), (0, more), (0, options.max_rank - factor.shape[2])])
        for factor, more in ((blocks.a, rows), (blocks.b, cols))
    )
    share = jnp.ones_like(noise.levels) if past.share is None else past.share
    observed = jnp.ones(pending.slices.shape, bool) if pending.observed is None else pending.observed
    inliers = None if pending.inliers is None else wider(pending.inliers, 1)
    # A review would take the maps' new part for a change, so it waits until that is learnt.
    put_off = plan.refit & ~plan.alarmed
    due = jnp.where(plan.alarmed, plan.due, jnp.minimum(watch.pending + options.quick_look, options.capacity))
    # The residual's energy will gather in the old pixels, which the probe covers.
    usual = watch.usual * (1 + rows / share.shape[0]) * (1 + cols / share.shape[1])
    return inner._replace(
        blocks=blocks._replace(a=a, b=b, maps=wider(blocks.maps, 1)),
        past=past._replace(slices=wider(past.slices), trend=wider(past.trend, 1), share=wider(share)),
        pending=pending._replace(
            slices=wider(pending.slices, 1), observed=wider(observed, 1), inliers=inliers
        ),
        watch=watch._replace(probe=wider(watch.probe), usual=usual),
        plan=plan._replace(due=due, refit=plan.alarmed, doubtful=plan.doubtful | put_off),
        noise=noise._replace(levels=wider(noise.levels, value=1), last=wider(noise.last)),
        film=film and film._replace(covered=wider(film.covered)),
    )


def learnt(inner: Internals) -> Bool[Array, "I J"] | None:
    """The pixels whose maps are known, unless the slices never grew."""
    if (share := inner.past.share) is None:
        return None
    return (share == 1) | (share * inner.past.memory > inner.blocks.awake.sum(dtype=share.dtype))


def is_learning(inner: Internals) -> Bool[Array, ""]:
    """Whether the pending slices show pixels whose maps are not known."""
    if (known := learnt(inner)) is None or (observed := inner.pending.observed) is None:
        return jnp.zeros((), bool)
    return (observed & ~known & (jnp.arange(len(observed)) < inner.watch.pending)[:, None, None]).any()


def paced(period: Array, past: Past, options: TrackerOptions) -> Array:
    """The period of the updates. Young pixels need enough slices, and wait until their evidence doubles."""
    if past.share is None:
        return period
    doubling = jnp.minimum(period, (past.share.min() * past.memory).astype(period.dtype))
    return jnp.where(past.share.min() < 1, jnp.maximum(doubling, options.quick_look), period)


def expected_misfit(inner: Internals) -> Float[Array, ""] | float:
    """The energy, at unit noise, that the maps miss of a slice because young pixels rest on little."""
    if (share := inner.past.share) is None:
        return 0.0
    parameters = parameter_count(inner.blocks.ranks, (*share.shape, 1)).astype(share.dtype)
    return parameters * (learnt(inner) * divide(1 - share, share * inner.past.memory)).mean()


def with_young_pixels(
    past: Past, inner: Internals, basis: Inexact[Array, "R+W R"], fading: Float[Array, " R+W"], robust: bool
) -> Past:
    """The folded `past`, with each young pixel's own least squares fit in it.

    `basis` spans the rows of C of the old past and the pending slices, each times the root of its `fading`.
    """
    old, pending, maps, slots = inner.past, inner.pending, inner.blocks.maps, len(past.c)
    counted, share = pending.counted(), old.share
    assert share is not None and counted is not None
    rows, (from_past, from_pending) = jnp.sqrt(fading), jnp.split(basis, [slots])
    seen = jnp.moveaxis(counted, 0, 2) * (fading[slots:] > 0).astype(share.dtype)
    before = rows[:slots] * (old.slices - mix_maps(maps, old.c)) @ from_past.conj()
    after = jnp.moveaxis(pending.slices, 0, 2) - mix_maps(maps, pending.c)
    # The old pixels show how large the answer may be, where the few slices do not decide it.
    ridge = 1 / (1 + jnp.tensordot((share == 1) / (share == 1).sum(dtype=share.dtype), power(past.slices), 2))

    rounds = jnp.where(is_learning(inner), _ROBUST_ROUNDS, 1)

    def fit(share: Array, seen: Array, before: Array, after: Array) -> tuple[Array, Array]:
        """One pixel's change, and the share of its slices that agree with it."""

        def solve(weights: Array, guess: Array) -> Array:
            def normal(x: Array) -> Array:
                by_pending = (weights * (from_pending @ x)) @ from_pending.conj()
                return share * gram(from_past) @ x + by_pending + ridge * x

            rhs = share * before + (weights * rows[slots:] * after) @ from_pending.conj()
            return cg(normal, rhs, guess, tol=1e-6, maxiter=2 * slots)[0]

        def misses(x: Array) -> Array:
            return jnp.maximum(jnp.abs(after - divide(from_pending @ x, rows[slots:])) / SIGMAS, 1)

        def reweigh(index: Array, x: Array) -> Array:
            """Huber's weights lead near the answer, and their squares then let the outliers go."""
            return solve(seen / misses(x) ** jnp.where(2 * index < rounds, 1, 2), x)

        if not robust:
            return solve(seen, jnp.zeros_like(before)), jnp.ones_like(share)
        x = jax.lax.fori_loop(0, rounds, reweigh, jnp.zeros_like(before))
        return x, divide(seen @ (misses(x) == 1), seen.sum())

    change, agreeing = jax.vmap(jax.vmap(fit))(share, seen, before, after)
    young = mix_maps(maps, past.c) + change
    # Slices count for less than their number if they are too few to settle a pixel's maps, or disagree.
    # A film mends a wrong background by itself.
    enough = jnp.minimum(seen.sum(2) / (2 * inner.blocks.awake.sum(dtype=share.dtype) + 1), 1) ** 2
    trust = jnp.where(inner.plan.image, 1, agreeing**4) * enough
    evidence = trust * (seen @ divide(fading[slots:], coverage(inner)))
    now = divide(share * fading[0] * old.memory + evidence, past.memory)
    slices = jnp.where(share[..., None] < 1, young, past.slices)
    return past._replace(slices=slices, share=jnp.where((share < 1) & (now < _GROWN_UP), now, 1))


def coverage(inner: Internals) -> Float[Array, " W"]:
    """The share of each pending slice that counts, young pixels apart."""
    counted, share = jnp.asarray(inner.pending.counted()), inner.past.share
    return counted.mean((1, 2), dtype=inner.past.memory.dtype, where=None if share is None else share == 1)


def evening(past: Past) -> tuple[Float[Array, "I 1"], Float[Array, "J 1"]] | None:
    """Factors on the rows and on the columns under which the past has even noise. They change no rank."""
    if past.share is None:
        return None
    share = jnp.maximum(past.share, 1 / jnp.maximum(past.memory, 1))
    return jnp.sqrt(share.max(1))[:, None], jnp.sqrt(share.max(0))[:, None]


def share_after_restart(share: Float[Array, "I J"], observed: Float[Array, "I J K"]) -> Float[Array, "I J"]:
    """Pixels stay young if they came after many of the slices from which the blocks are found anew."""
    now = divide(observed.sum(2), observed.sum(2).mean(where=share == 1))
    return jnp.where((share < 1) & (now < _GROWN_UP), now, 1)
