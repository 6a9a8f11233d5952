"""Whether a term earns its place, when what a model leaves is not only noise.

Misfit is a crowd of terms, each a little weaker than the last. A term earns its place if it stands out
of that crowd: it explains more than all that is left, or `GAP` times as much as any term to come.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

GAP = 4.0


def earning_blocks(errors: Sequence[float], room: float = np.inf) -> np.ndarray:
    """Whether the first, the second, ... block earns its place, from the squared error after each.

    Each block takes its share of anything if the slices have only so much `room`, which is no merit.
    """
    least = np.minimum.accumulate([1.0, *errors])
    gains, index = -np.diff(least), np.arange(len(errors))
    outweighs = least[:-1] * (1 - 1 / (room - index)) > 2 * least[1:]
    before_gap = [at + 1 < len(gains) and gains[at] > GAP * gains[at + 1 :].max() for at in index]
    standing = np.flatnonzero(outweighs | np.array(before_gap, bool))
    # A block is no part of the crowd either if a weaker one stands out of it.
    return (index <= standing[-1]) & (gains >= gains[standing].min()) if len(standing) else index < 0


class Gap(NamedTuple):
    """A place at which to cut the maps."""

    width: float
    """The gain of the column before it over that of the column after it."""
    ranks: np.ndarray
    weakest: float
    """The least gain of a column that is kept."""

    def allows(self, lost: float, left: float) -> bool:
        """Whether the columns after the gap, which explain `lost`, do not matter even together.

        They do not if they fail to halve the error, or stay far below the weakest column kept.
        """
        return lost + left <= GAP * left or GAP * lost < self.weakest


def widest_gap(gains: np.ndarray, most: np.ndarray, left: float) -> Gap | None:
    """The widest gap in the columns' (R, N) gains, or None if the maps fade with no gap.

    `most` are the highest ranks, which leave the squared error `left`. Every block keeps a column.
    """
    column, found = np.arange(gains.shape[1]), None
    allowed = column < most[:, None]
    for level in np.unique(gains[allowed & (gains > 0)]).tolist():
        after = float(gains.max(where=gains < level, initial=0))
        ranks = np.maximum((gains >= level).sum(1), most > 0).astype(most.dtype)
        kept = column < ranks[:, None]
        gap = Gap(level / after if after else 0, ranks, gains[kept].min())
        wider = gap.width > (found.width if found else GAP)
        if wider and (ranks <= most).all() and gap.allows(gains.sum(where=allowed & ~kept), left):
            found = gap
    return found


def stands_apart(gains: np.ndarray, ranks: np.ndarray) -> bool:
    """Whether a gap, if only half as wide, parts the columns that these ranks keep from all others."""
    kept = np.arange(gains.shape[1]) < ranks[:, None]
    return bool(gains.min(where=kept, initial=np.inf) > GAP / 2 * gains.max(where=~kept, initial=0))
