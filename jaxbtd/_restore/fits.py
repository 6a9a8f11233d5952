"""The models from which holes are filled."""

from typing import NamedTuple

import numpy as np

from jaxbtd._restore.denoise import few_blocks
from jaxbtd._restore.holes import padded
from jaxbtd._restore.origin import centred
from jaxbtd._restore.ridge_path import View, best_on_path
from jaxbtd._restore.scales import Scale, scales_for

# The axis that plays K, the blocks and their rank.
_VIEWS: tuple[tuple[int, int, int | None], ...] = (2, 12, 10), (1, 12, 10), (0, 12, 10), (2, 32, None)
# Held-out errors within the first factor leave open which kind of model suits the data, and within the
# second which model is the better.
_CLOSE, _TIED = 1.1, 1.01


class Fits(NamedTuple):
    """Each model's estimate on one scale, without and with the held-out entries."""

    scale: Scale
    tried: list[np.ndarray]
    final: list[np.ndarray]
    exact: int | None = None
    """The place of the fit at the ranks that the data shows, if it is among them."""


def _best_scale(guesses: np.ndarray, truth: np.ndarray, least: float) -> int:
    """Which row of guesses is nearest the truth, if the variance goes as the height above `least`."""
    heights = np.maximum(guesses.mean(0) - least, 0)
    return int(np.argmin(np.sum((guesses - truth) ** 2 / (heights + (heights.mean() / 10 or 1)), 1)))


def fit_models(
    y: np.ndarray,
    known: np.ndarray,
    held: np.ndarray,
    blank: np.ndarray,
    room: tuple,
    rng: np.random.Generator,
) -> Fits:
    """Ridged models of each view, on the scale that suits the data, and a few blocks if they do as well."""
    observed = known | held

    def unscaled(scale: Scale, trial: np.ndarray, x: np.ndarray, seen: np.ndarray) -> np.ndarray:
        return scale.calibrated(trial[held], y[held], x[seen], y[seen]).back(x)

    views, scales = [View(*view, room=room) for view in _VIEWS], scales_for(y[observed])
    trials, best = [best_on_path(scale.forth(y), known, held, views[0], rng) for scale in scales], 0
    if len(scales) > 1:
        estimates = zip(scales, (trial.tensor(y.shape) for trial in trials), strict=True)
        guesses = np.stack([unscaled(scale, x, x, known)[held] for scale, x in estimates])
        best = _best_scale(guesses, y[held], scales[1].origin)
    scale, fits = scales[best], [trials[best]]
    x = scale.forth(y)
    for view in views[1:]:
        fits += [best_on_path(x, known, held, view, rng, rival=min(fit.error for fit in fits))]
    tried = [fit.tensor(y.shape) for fit in fits]
    final = [fit.refit(fit.view.pose(x, observed)).tensor(y.shape) for fit in fits]

    # A few blocks and noise are best left unshrunk. If free maps win clearly, the data is not of that kind.
    if fits[0].error >= _CLOSE * fits[-1].error or not (known & ~blank).any():
        return Fits(scale, tried, final)
    filled = padded(np.where(observed, y, unscaled(scale, tried[0], final[0], observed)), room)
    origin = centred(filled, padded(observed, room), ~padded(~blank, room)).origin

    def at_found_ranks(mask: np.ndarray) -> np.ndarray:
        estimate = few_blocks(filled - origin, padded(mask & ~blank, room)).estimate
        return np.where(blank, y, origin + estimate[tuple(map(slice, y.shape))])

    before = [*(unscaled(scale, x, x, known) for x in tried), at_found_ranks(known)]
    *rivals, error = (np.linalg.norm(x[held] - y[held]) for x in before)
    if error > _TIED * min(rivals):
        return Fits(scale, tried, final)
    # It estimates y and not its roots, so the blend is on the data's own scale.
    after = [
        *(unscaled(scale, *pair, observed) for pair in zip(tried, final, strict=True)),
        at_found_ranks(observed),
    ]
    plain = scales[0]
    return Fits(plain, [plain.forth(x) for x in before], [plain.forth(x) for x in after], len(fits))
