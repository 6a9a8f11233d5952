"""What the tracker carries from slice to slice, and what it reports.

The names and meanings of the fields under `Internals` are the stored checkpoint format: a change
to them needs a new format version and a migration.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxbtd._core.display import listing
from jaxbtd._core.options import Options
from jaxbtd._noise.running import RunningNoise
from jaxbtd._runtime.staging import stage


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class TrackerOptions(Options):
    """`Options`, and whether the compiled program handles masks."""

    masked: bool = False
    uncapped: bool = False
    """`max_rank` is only the slices' smaller side, and grows with it."""
    sifting: bool = False
    """A tracker with bases leaves outliers out of the cores. It is not `robust` on the cores themselves."""
    schedule: Callable[[Array], Any] | None = None
    save: tuple[str, ...] = ()
    """The optional fields of `Info` that the present call asks for."""

    def saving(self, names: tuple[str, ...]) -> "TrackerOptions":
        """The options of a call that asks for these fields."""
        return self if names == self.save else dataclasses.replace(self, save=names)

    @property
    def weighted(self) -> bool:
        """Whether entries of a slice can count differently."""
        return self.masked or self.robust

    @property
    def quick_look(self) -> int:
        """Slices gathered after a change before the ranks are found anew."""
        return max(self.max_blocks + 6, 16)

    @property
    def capacity(self) -> int:
        """The most slices that can wait for the next update of the blocks."""
        return 3 * self.quick_look


class Blocks(NamedTuple):
    """The model. A block keeps its slot, along the first axis, for as long as it lives."""

    a: Inexact[Array, "R I L"]
    b: Inexact[Array, "R J L"]
    ranks: Int[Array, " R"]
    maps: Inexact[Array, "R I J"]
    """A_r B_r^T, of unit norm. An empty slot keeps its last map, to know the block if it returns."""
    awake: Bool[Array, " R"]
    """A block that has fallen silent is reported as absent, but is kept until its slot is needed."""
    inverse_grams: Inexact[Array, "2 R R"]
    """(S^H S)^-1 over all blocks, and over those awake."""


class Past(NamedTuple):
    """R slices that pose the same least squares problem as all so far. A typical pixel has unit noise."""

    slices: Inexact[Array, "I J R"]
    c: Inexact[Array, "R R"]
    memory: Float[Array, ""]
    """How many slices they stand for."""
    trend: Inexact[Array, "R I J"]
    """A running sum of the maps' recent updates."""
    drift: Float[Array, ""]
    """How far the last update agreed with that trend, beyond chance."""
    lag: Float[Array, ""]
    """The share of a slice's energy that the maps are expected to miss by lagging behind a drift."""
    share: Float[Array, "I J"] | None = None
    """Once the slices have grown, how much of the past each pixel has seen."""


class Pending(NamedTuple):
    """The slices since the last update, scaled to unit noise. Rows from `Watch.pending` on are stale."""

    slices: Inexact[Array, "W I J"]
    observed: Bool[Array, "W I J"] | None
    c: Inexact[Array, "W R"]
    inliers: Bool[Array, "W I J"] | None
    """With `robust`, the observed entries that are no outliers."""

    def counted(self) -> Bool[Array, "W I J"] | None:
        """The entries that count, unless all do."""
        return self.observed if self.inliers is None else self.inliers


class Watch(NamedTuple):
    """The running evidence that the model no longer holds."""

    pending: Int[Array, ""]
    noise: Float[Array, ""]
    """A typical pixel's running level, in the data's units."""
    probe: Inexact[Array, "I J"]
    """Grows along any matrix that successive residuals have in common."""
    last_weight: Inexact[Array, ""]
    """The factor with which the last residual will join the probe."""
    usual: Float[Array, ""]
    """The usual energy of a residual along the probe. It is 1 for white noise."""
    surprise: Float[Array, ""]
    """A cumulative sum of that energy beyond the usual."""
    quiet: Float[Array, " R"]
    """A cumulative sum of the evidence that a block is silent."""
    hushed: Int[Array, ""]
    """For this many more slices a change counts as part of the last one reported."""


class Plan(NamedTuple):
    """When the blocks are next looked at. All counts are in usable slices."""

    due: Int[Array, ""]
    """The number of pending slices at which to act."""
    refit: Bool[Array, ""]
    """Whether that act finds the blocks anew, or only updates them."""
    alarmed: Bool[Array, ""]
    """Whether it answers a change."""
    doubtful: Bool[Array, ""]
    """Whether the blocks were found from too little evidence to go without review."""
    age: Int[Array, ""]
    """Slices from the last change to the last update."""
    until_recount: Int[Array, ""]
    until_review: Int[Array, ""]
    redealt: Bool[Array, ""]
    """A review has just replaced the blocks by others, which the next slice reports as a change."""
    image: Bool[Array, ""]
    """A robust tracker has found an image: the slices are video."""


class Film(NamedTuple):
    """What a robust tracker keeps in case its slices are video."""

    c: Inexact[Array, " R"]
    """The last frame's row of C in the data's units, or zeros."""
    covered: Float[Array, "I J"]
    """A cumulative sum of the evidence that an object has come to stay."""
    rounding: Float[Array, ""]
    """The noise of rounding the frames, in the data's units."""


class Bases(NamedTuple):
    """Orthonormal columns that span A and B, or None for a free axis."""

    u: Inexact[Array, "I P"] | None
    v: Inexact[Array, "J Q"] | None

    def core_of(self, x: Inexact[Array, "... I J"]) -> Inexact[Array, "... P Q"]:
        """U^H X conj(V)."""
        x = x if self.u is None else self.u.conj().T @ x
        return x if self.v is None else x @ self.v.conj()

    def expanded(self, x: Inexact[Array, "... P Q"]) -> Inexact[Array, "... I J"]:
        """U X V^T."""
        x = x if self.u is None else self.u @ x
        return x if self.v is None else x @ self.v.T


class Internals(NamedTuple):
    """All that the recursion needs."""

    blocks: Blocks
    past: Past
    pending: Pending
    watch: Watch
    plan: Plan
    noise: RunningNoise
    forgetting: Float[Array, ""]
    """Zero for adaptive memory."""
    seen: Int[Array, ""]
    film: Film | None
    bases: Bases | None = None
    """With these, all other fields describe the slices' cores."""


class Look(NamedTuple):
    """What one slice shows, in its own unit, and what is learnt from it."""

    c: Inexact[Array, " R"]
    kept: Bool[Array, "I J"]
    """The observed entries that are not reported as outliers."""
    inliers: Bool[Array, "I J"]
    """Those of them that the maps are to learn from."""
    scale: Float[Array, ""]
    """The factor that brings the slice to unit noise."""
    error: Float[Array, ""]
    """The energy of the residual at the kept entries."""
    energy: Float[Array, ""]
    """That of the slice there."""
    deviation: Float[Array, ""]
    watch: Watch
    noise: RunningNoise
    film: Film | None


class State(NamedTuple):
    """The tracker after a slice. Its size does not depend on how many it has seen."""

    a: Inexact[Array, "R I L"]
    """Left factors. Each map a[r] @ b[r].T has unit norm, or is zero if the block is absent."""
    b: Inexact[Array, "R J L"]
    """Right factors."""
    ranks: Int[Array, " R"]
    """L_r of the block in each slot, 0 if it is absent."""
    last_maps: Inexact[Array, "R I J"]
    """The latest map in each slot, also of a block that has left."""
    memory: Float[Array, ""]
    """About how many past slices the factors rest on."""
    seen: Int[Array, ""]
    """Slices taken in, including the first ones and any that were skipped."""
    internals: Internals
    """Private."""
    options: TrackerOptions
    """Private."""

    def __repr__(self) -> str:
        return listing(self, "a b", "ranks", "memory seen")


class Info(NamedTuple):
    """What the tracker made of one slice. Read the fields by name: more may follow."""

    c: Inexact[Array, " R"]
    """The slice's row of C, in the data's units."""
    ranks: Int[Array, " R"]
    """L_r of the block in each slot, 0 if it is absent."""
    residual: Float[Array, ""]
    """|y - estimate| / |y| over the observed entries that are not outliers."""
    noise: Float[Array, ""]
    """Standard deviation of this slice's noise, including whatever the model misses."""
    changed: Bool[Array, ""]
    """An abrupt change was recognized at this slice."""
    skipped: Bool[Array, ""]
    """The slice held NaN or Inf, or nothing but zeros. It changed nothing, and its c is zero."""
    estimate: Inexact[Array, "I J"] | None = None
    """The slice as the maps of its time give it. None unless `save` names it."""
    outliers: Inexact[Array, "I J"] | None = None
    """y - estimate at the entries rejected as outliers, and zero elsewhere. None unless `save` names it."""

    def __repr__(self) -> str:
        return listing(self, "c", "ranks", "residual noise", "changed skipped", "estimate outliers")


SAVABLE = "estimate", "outliers"


def skipped_rows(inner: Internals, count: int, options: TrackerOptions) -> Info:
    """The trace of `count` slices that were all skipped."""
    maps, number, no = inner.blocks.maps, jnp.zeros(count, inner.watch.noise.dtype), jnp.zeros(count, bool)
    c, ranks = (jnp.zeros((count, len(maps)), dtype) for dtype in (maps.dtype, jnp.int32))
    shape = (maps if inner.bases is None else jax.eval_shape(inner.bases.expanded, maps)).shape[1:]
    saved = {name: jnp.zeros((count, *shape), maps.dtype) for name in options.save}
    return Info(c, ranks, number, number, no, ~no, **saved)


def shown(blocks: Blocks, watch: Watch) -> Bool[Array, " R"]:
    """The blocks that are reported: those awake, and those that the last slice woke."""
    return blocks.awake | ((blocks.ranks > 0) & (watch.quiet <= 0))


@stage()
def public_view(inner: Internals) -> tuple[Array, Array, Array]:
    """A, B and the ranks of the blocks that are `shown`."""
    blocks, on = inner.blocks, shown(inner.blocks, inner.watch)
    pairs = zip(inner.bases or (None, None), blocks[:2], strict=True)
    a, b = ((factor if basis is None else basis @ factor) * on[:, None, None] for basis, factor in pairs)
    return a, b, blocks.ranks * on


_expanded = stage()(Bases.expanded)


def as_state(
    inner: Internals, options: TrackerOptions, view: tuple[Array, Array, Array] | None = None
) -> State:
    """The internals with their `public_view`."""
    view = view or public_view(inner)
    maps = inner.blocks.maps if inner.bases is None else _expanded(inner.bases, inner.blocks.maps)
    return State(*view, maps, inner.past.memory, inner.seen, inner, options)


def blank(rows: int, cols: int, dtype: Any, options: TrackerOptions) -> Internals:
    """A tracker that has seen nothing."""
    slots, rank, capacity = options.max_blocks, options.max_rank, options.capacity

    def zeros(*shape: int, kind: Any = dtype) -> Array:
        return jnp.zeros(shape, kind)

    number, count, no = zeros().real, zeros(kind=jnp.int32), zeros(kind=bool)
    factors, maps = (zeros(slots, size, rank) for size in (rows, cols)), zeros(slots, rows, cols)
    observed = zeros(capacity, rows, cols, kind=bool) if options.weighted else None
    a, b = factors
    return Internals(
        Blocks(a, b, zeros(slots, kind=jnp.int32), maps, zeros(slots, kind=bool), zeros(2, slots, slots)),
        Past(zeros(rows, cols, slots), zeros(slots, slots), number, maps, number, number),
        Pending(
            zeros(capacity, rows, cols),
            observed,
            zeros(capacity, slots),
            observed if options.robust else None,
        ),
        Watch(count, number, zeros(rows, cols), zeros(), number, number, zeros(slots).real, count),
        Plan(count, no, no, no, count, count, count, no, no),
        RunningNoise(1 + zeros(rows, cols).real, number, 1 + number, zeros(rows, cols), number),
        number,
        count,
        Film(zeros(slots), zeros(rows, cols).real, number) if options.robust else None,
    )
