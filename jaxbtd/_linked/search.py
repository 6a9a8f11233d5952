"""The search for the sources that data sets share, and for each one's rank in each."""

from collections.abc import Sequence

import numpy as np

from jaxbtd._linked.moves import rivals
from jaxbtd._linked.refine import Refined, by_newton, by_sweeps, determined
from jaxbtd._linked.sources import DataSet, Judged, Sources, judged
from jaxbtd._runtime.staging import stage
from jaxbtd._solver.criterion import margin
from jaxbtd._solver.doubt import Doubt
from jaxbtd._solver.search import affordable_steps

# With more terms than this the data is a scene, whose ranks no search would settle.
MOST_TERMS = 128
_STEPS_FOR_A_START, _STEPS_FOR_A_MOVE, _FEWEST_STEPS = 100, 30, 100
# In noise variances: how near a rival must come to its minimum, and the model that is returned.
_TOLERANCE, _FINE = 0.1, 1e-2
_SAME_WEIGHTS = 0.1

_margin = stage()(margin)


def _settled(sets: Sequence[DataSet], model: Judged, tolerance: float) -> Refined:
    """Refined again if the first fit shows that the data sets are to be weighed otherwise."""
    first = by_newton(sets, model, _STEPS_FOR_A_START, tolerance)
    if np.ptp(np.log(first.model.variances / model.variances)) < _SAME_WEIGHTS:
        return first
    second = by_newton(sets, first.model, _STEPS_FOR_A_START, tolerance)
    return second._replace(steps=first.steps + second.steps)


def _table(sources: Sources) -> list[list[int]]:
    return sorted(sources.ranks.T.tolist())


def search(
    sets: Sequence[DataSet], starts: Sequence[Sources], variances: np.ndarray
) -> tuple[Refined, Doubt]:
    """The shortest description that moves reach from the best of these starts, and what doubt remains."""
    first = [judged(sets, start, variances)._replace(variances=variances) for start in starts]
    if first[0].sources.ranks.sum() > MOST_TERMS:
        return by_sweeps(sets, first[0], False), Doubt.UNFINISHED
    refined = [
        _settled(sets, model, _TOLERANCE) for model in first if model.sources.ranks.sum() <= MOST_TERMS
    ]
    best, steps = (
        min((each.model for each in refined), key=lambda model: model.length),
        sum(each.steps for each in refined),
    )
    budget = max(
        min(affordable_steps(each.data.target, int(best.sources.ranks.sum())) for each in sets), _FEWEST_STEPS
    )
    runner_up, finished = np.inf, False
    while not finished and steps < budget:
        runner_up, finished = np.inf, True
        for sources in rivals(sets, best):
            if sources.ranks.sum() > MOST_TERMS:
                continue
            rival, taken, *_ = by_newton(sets, best._replace(sources=sources), _STEPS_FOR_A_MOVE, _TOLERANCE)
            rival, steps = rival if taken else judged(sets, sources, best.variances), steps + taken + 1
            if _table(rival.sources) == _table(best.sources) and rival.length > best.length - 1:
                continue
            if rival.length < best.length:
                best, finished = rival, False
                break
            runner_up = min(runner_up, rival.length)

    last = _settled(sets, best, _FINE)
    doubts = {
        Doubt.UNDETERMINED: not determined(sets, last.model),
        Doubt.RIVAL: runner_up < best.length + float(_margin(sets[0].tilt.dtype.type(best.length))),
        Doubt.UNFINISHED: not finished,
    }
    return last._replace(steps=steps + last.steps), min(filter(doubts.get, doubts), default=Doubt.NONE)
