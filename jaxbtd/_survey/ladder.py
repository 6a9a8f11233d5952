"""The models of a survey: what `decompose` finds, and a few for each number of blocks."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxbtd._core.linalg import resolution
from jaxbtd._core.model import BTD
from jaxbtd._core.options import Options
from jaxbtd._decompose.assemble import assemble
from jaxbtd._decompose.fit import Fit
from jaxbtd._runtime.staging import stage
from jaxbtd._runtime.tracing import scalar
from jaxbtd._solver.canonical import canonical
from jaxbtd._solver.find_blocks import find_blocks
from jaxbtd._solver.problem import pose
from jaxbtd._solver.solution import Solution, unweighted, weigh_slices
from jaxbtd._solver.starts.slice_space import slice_space
from jaxbtd._solver.starts.structure import no_blocks
from jaxbtd._survey.earning import earning_blocks, stands_apart, widest_gap
from jaxbtd._survey.sized import Part, column_gains, cut, filled_in, fitted, part_of, separate
from jaxbtd._unmix.constrain import constrain

# A residual whose neighbouring pixels correlate more than this may be misfit.
_CORRELATED = 0.1

Blocks = tuple[Any, Any]
"""Maps (R, I, J) and C (K, R)."""


class Rung(NamedTuple):
    """One model, as the stages hold it and as the user gets it."""

    solution: Solution
    fit: Fit
    earns: bool = False

    @property
    def blocks(self) -> int:
        return int(np.count_nonzero(self.fit.ranks))

    @property
    def size(self) -> tuple[int, int]:
        return self.blocks, int(np.asarray(self.fit.ranks).sum())

    @property
    def error(self) -> float:
        return float(self.fit.relative_error) ** 2


def blocks_of(model: BTD) -> Blocks:
    """The model's maps and C, on the host."""
    a, b, c = map(np.asarray, model)
    return a @ b.mT, c


def narrowed(solution: Solution, width: int) -> Solution:
    """The solution padded to fewer blocks. Unmixing pays for the padding in full."""
    a, b, c, ranks = map(np.asarray, (*solution.model, solution.ranks))
    live = np.argsort(ranks == 0, stable=True)[:width]
    narrow: Any = a[live], b[live], c[:, live]
    return solution._replace(model=BTD(*narrow), ranks=scalar(ranks[live]))


def _halves(present: np.ndarray, axis: int) -> list[np.ndarray]:
    """Two masks that share out the `present` indices of an axis.

    Each pair of neighbours is split at random. So a block that shows in few places is in both halves,
    and no period of the data sorts it.
    """
    turns = np.random.default_rng(0).integers(2, size=len(present))
    place = np.maximum(np.cumsum(present) - 1, 0)
    side = ((place + turns[place // 2]) % 2).reshape([-1 if each == axis else 1 for each in range(3)])
    return [side == 0, side == 1]


_weigh_slices = stage()(weigh_slices)


class Ladder:
    """One tensor, and what all of its fits share."""

    def __init__(self, y: Array, mask: Array | None, options: Options) -> None:
        self.y, self.options, self.caps = y, options, options.within(y.shape).caps
        self.problem, self.unit, self.valid = pose(y, mask, options.robust)
        own = self.decomposed(seed=0)
        self.own, self.filled = self.rung(own), self.problem.y
        if self.problem.observed is not None:
            self.filled = filled_in(own.weighing(self.problem), own.model)

        # What `decompose` finds is clear if it leaves noise, or if its columns stand apart from misfit.
        within, weights = not own.exceeds_caps, own.slice_weights
        profile: Any = self.own.fit.noise_profile
        correlated = np.abs(np.asarray(profile.correlation)[:2]).max() >= _CORRELATED
        self.leaves_noise = within and (not correlated or self.own.error < resolution(y.dtype) ** 2)
        self.clear = self.leaves_noise or (
            within
            and self.own.blocks < y.shape[2]
            and stands_apart(self._gains(own.model.c, weights)[0], np.asarray(own.ranks))
        )
        if not self.leaves_noise:
            space = slice_space(self.filled, self.caps.max_blocks, scalar(0, np.uint32))
            weights = _weigh_slices(space.variance, scalar(True, bool))
        self.blank = unweighted(no_blocks(y.shape, y.dtype, self.caps))._replace(slice_weights=weights)
        self.live = np.asarray(weights) > 0
        self.whole = self._part(np.ones((1, 1, 1), bool))

    def climb(self) -> tuple[list[Rung], list[Rung]]:
        """For each number of blocks the model at its natural ranks, and apart those at other ranks."""
        room = min(int(self.live.sum()), self.y.shape[0] * self.y.shape[1])
        believed = self.own.blocks if self.leaves_noise else room
        steps: list[tuple[Rung, Rung, Rung]] = []
        while len(steps) < min(self.caps.max_blocks, room, believed + 1):
            if (step := self._step(len(steps) + 1, room)) is None:
                break
            steps.append(step)
        thin_earns = earning_blocks([step[1].error for step in steps])
        full_earns = earning_blocks([step[2].error for step in steps], room)
        leading = [
            rung._replace(earns=at < believed and bool((thin_earns if rung is thin else full_earns)[at]))
            for at, (rung, thin, _) in enumerate(steps)
        ]
        if self.clear:
            leading = [rung for rung in leading if rung.blocks != self.own.blocks]
            leading.append(self.own._replace(earns=True))
        return sorted(leading, key=lambda rung: rung.size), [rung for step in steps for rung in step[1:]]

    def _step(self, count: int, room: int) -> tuple[Rung, Rung, Rung] | None:
        """So many blocks at their natural ranks, at rank 1 and at the highest. None if one is all noise."""
        start, weights = separate(self.whole, self.caps, count), self.blank.slice_weights
        gains, noise = self._gains(start[1], weights)
        highest = np.minimum((gains > noise).sum(1, dtype=np.int32), self.caps.max_rank)
        if np.count_nonzero(highest) < count:
            return None
        full = self.rung(self.fit(self.whole, start, highest))
        thin = full if highest.max() == 1 else self.rung(self.fit(self.whole, start, highest.clip(0, 1)))
        left = full.error * room / (room - count) if count < room else np.inf

        # Too high a rank lets blocks mix and too low a one bends them, so the gap may show in either fit.
        starts = (start, thin), (blocks_of(full.solution.model), full)
        gaps = [
            (widest_gap(self._gains(rung.solution.model.c, weights)[0], highest, left), at)
            for at, rung in starts
        ]
        for gap, at in sorted(((gap, at) for gap, at in gaps if gap), key=lambda each: -each[0].width):
            rung = thin if gap.ranks.max() == 1 else full
            if rung is full and (gap.ranks < highest).any():
                rung = self.rung(self.fit(self.whole, at, gap.ranks))
            if gap.allows(rung.error - full.error, left):
                return rung, thin, full
        fading = full._replace(solution=full.solution._replace(exceeds_caps=scalar(True, bool)))
        return fading, fading if thin is full else thin, fading

    def decomposed(self, seed: int) -> Solution:
        """What `decompose` finds, before any constraint."""
        return find_blocks(self.problem, self.options.within(self.y.shape), scalar(seed, np.uint32))

    def fit(self, part: Part, start: Blocks, ranks: Any) -> Solution:
        """The unconstrained model of these ranks that the start leads to."""
        return fitted(part, self.blank._replace(model=cut(*start, ranks, self.caps), ranks=ranks))

    def constrained(self, rung: Rung, width: int) -> Rung:
        """The model under the user's constraint, if there is one. No model has more than `width` blocks."""
        if not self.options.nonnegative:
            return rung
        solution = constrain(self.problem, narrowed(rung.solution, width), self.options)
        return self.rung(solution, nonnegative=True)._replace(earns=rung.earns)

    def rung(self, solution: Solution, nonnegative: bool = False) -> Rung:
        """The solution with its `Fit`."""
        model, ranks = canonical(solution.model, solution.ranks, nonnegative)
        problem, ordered = solution.weighing(self.problem), solution._replace(model=model, ranks=ranks)
        return Rung(solution, assemble(self.y, problem, self.unit, self.valid, ordered, self.options.caps))

    @cached_property
    def slice_halves(self) -> list[Part]:
        """The data, split between slices."""
        return [self._part(kept) for kept in _halves(self.live, 2)]

    @cached_property
    def pixel_halves(self) -> list[Part]:
        """The data, split between rows or between columns, whichever are more."""
        axis = int(self.y.shape[1] > self.y.shape[0])
        present = np.asarray(np.any(np.asarray(self.problem.y), (1 - axis, 2)))
        return [self._part(kept) for kept in _halves(present, axis)]

    def _part(self, kept: np.ndarray) -> Part:
        kept = kept.astype(self.unit.dtype)
        return part_of(self.problem, self.filled, self.blank.slice_weights, kept, self.caps)

    def _gains(self, c: Array, slice_weights: Array) -> list[np.ndarray]:
        return [np.asarray(x) for x in column_gains(self.filled, c, slice_weights)]
