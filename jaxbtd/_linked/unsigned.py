"""From coupled sources of any sign to nonnegative ones."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxbtd._linked.moves import along, filled
from jaxbtd._linked.refine import Refined, by_sweeps, side_by_side
from jaxbtd._linked.sources import DataSet, Judged, Sources
from jaxbtd._runtime.staging import stage
from jaxbtd._unmix.unmix import unmix

_unmix = stage("unmixing")(unmix)


def _lean(x: np.ndarray) -> np.ndarray:
    """From -1 for a row that is all negative to 1 for one that is all positive."""
    return (x * np.abs(x)).sum(1) / (x**2).sum(1)


def _positive_parts(sources: Sources) -> Sources:
    """With the sign of each source chosen so that its positive parts hold the most."""
    pixels = np.hstack([maps.reshape(len(maps), -1) for maps in sources.maps])
    sign = np.where(_lean(pixels) + _lean(sources.c.T) < 0, -1, 1).astype(pixels.dtype)
    maps = tuple(each * sign[:, None, None] for each in sources.maps)
    return Sources(np.maximum(sources.c * sign, 0), maps, sources.ranks)


def _materials(sets: Sequence[DataSet], model: Judged) -> Judged:
    """The sources whose C is found by unmixing the pixels of all data sets together."""
    sources, variances, pixels = model.sources, model.variances, []
    estimates = [each.estimate(maps, sources.c) for each, maps in zip(sets, sources.maps, strict=True)]
    for each, maps, estimate, variance in zip(sets, sources.maps, estimates, variances, strict=True):
        seen = filled(each, estimate) / np.where(each.tilt > 0, each.tilt, 1)
        whole = np.where(each.tilt > 0, seen, np.tensordot(maps, sources.c, (0, 1)))
        pixels.append(whole * float(variance) ** -0.5)
    present = np.arange(sets[0].caps.max_blocks) < sources.c.shape[1]
    c = np.asarray(_unmix(jnp.asarray(side_by_side(pixels)), present)[1])
    return model._replace(sources=along(sets, c[:, c.any(0)], estimates, variances))


def unsigned(sets: Sequence[DataSet], free: Judged, scene: bool) -> tuple[Refined, bool]:
    """The nonnegative model, and whether it is as good as the `free` one.

    As for one tensor, low rank has often found nonnegative sources already, and else they may be materials.
    Capped maps must not bend the spectra of a `scene`.
    """
    if not free.sources.ranks.any():
        return Refined(free, 0, True), True
    if scene:
        return by_sweeps(sets, _materials(sets, free), True, hold_c=True), True

    def holds(refined: Refined) -> bool:
        """A constraint that is true costs at most the noise that the parameters had absorbed."""
        return refined.model.length < free.length + free.parameters.sum()

    best = by_sweeps(sets, free._replace(sources=_positive_parts(free.sources)), True)
    if not holds(best):
        best = min(best, by_sweeps(sets, _materials(sets, free), True), key=lambda each: each.model.length)
    return best, holds(best)
