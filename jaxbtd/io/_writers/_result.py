"""A tensor folded back to the axes of a file, and what has changed since the file was read."""

from typing import NamedTuple

import numpy as np

from jaxbtd.io._axes import Axis
from jaxbtd.io._georeference import Georeference
from jaxbtd.io._opened import Opened
from jaxbtd.io._tensor_file import TensorFile, labels_of, source_of, view_of
from jaxbtd.io._writers._places import georeference_of


class Result(NamedTuple):
    """What a format's writer gets."""

    source: Opened
    """The array to imitate."""
    values: np.ndarray
    """Floats, with the axes of `source.stored`."""
    steps: dict[int, float]
    """For each axis with other entries than the source's, how many of those a new one spans."""
    place: Georeference | None = None
    """Where the image now lies."""
    coordinates: tuple[tuple[int, Axis], ...] = ()
    """Of those of the axes in `steps` for which another file gives them."""
    grid: Opened | None = None
    """That file, if its own pixels are the new ones."""

    def check_only_the_image_changed(self) -> None:
        """For a format whose first axes are the image, and whose metadata lists its bands."""
        if any(axis > 1 and self.values.shape[axis] > 1 for axis in self.steps):
            raise ValueError("its bands were averaged, so the input's metadata no longer describes them")


def result_like(tensor: np.ndarray, like: TensorFile, grid: TensorFile | None) -> Result:
    """The inverse of reading `like`, at the size of `grid` if there is one."""
    source, view = source_of(like), view_of(like)
    values = view.unfolded(np.asarray(tensor, np.result_type(tensor, np.float32)), source.stored.shape)
    ratios = dict(enumerate(np.divide(source.stored.shape, values.shape).tolist()))
    steps = {axis: ratio for axis, ratio in ratios.items() if ratio != 1}
    own, image = georeference_of(like), view.image_axes[:2]
    if not steps and grid is None:
        return Result(source, values, {}, own)

    # Shrinking drops leftover pixels, so the ratio of the sizes is not its step.
    if view.shrink > 1 or grid is not None:
        steps |= {n: source.stored.shape[n] // view.shrink * view.shrink / values.shape[n] for n in image}
    place = own and own.resampled(*(steps.get(n, 1) for n in image))
    if grid is None:
        return Result(source, values, steps, place)

    shrink, axes = view_of(grid).shrink, labels_of(grid)[:2]
    if other := georeference_of(grid):
        place = other.resampled(shrink, shrink)
        place = place._replace(system=place.system.completed(own.system)) if own else place
        if place.is_north_up and axes[0].values is None:
            axes = place.axes(*grid.shape[:2])
    given = tuple((n, axis) for n, axis in zip(image, axes, strict=True) if axis.values is not None)
    return Result(source, values, steps, place, given, source_of(grid) if shrink == 1 else None)
