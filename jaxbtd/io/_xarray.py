"""A fit as labelled arrays."""

from itertools import permutations
from typing import Any

import numpy as np

from jaxbtd._core.model import BTD, block_ranks
from jaxbtd._decompose.fit import Fit
from jaxbtd.io._errors import import_extra


def to_xarray(fit: Fit | BTD, like: Any = None) -> Any:
    """The live blocks as an `xarray.Dataset` of `maps` (block, I, J), `c` (K, block) and `ranks`.

    `xarray.dot(result.maps, result.c, dim="block")` is the estimate. A `Fit` adds its `energy_share`
    (block) and `slice_noise` (K).

    Args:
        fit: a `Fit` or a `BTD`.
        like: the `DataArray` that was decomposed, which gives the dimensions, coordinates and units.
            Its dimensions may be in another order if their sizes tell them apart.
    """
    xarray = import_extra("xarray", "netcdf", "to_xarray")
    model = fit.model if isinstance(fit, Fit) else fit
    if not isinstance(model, BTD):
        raise TypeError(f"fit must be a Fit or a BTD, not a {type(fit).__name__}")
    a, b, c = map(np.asarray, model)
    if a.ndim != 3:
        raise ValueError(f"fit holds a batch of models (a has shape {a.shape}): pick one with jax.tree.map")
    shape = a.shape[1], b.shape[1], len(c)
    if like is None:
        like = xarray.DataArray(np.broadcast_to(0, shape), dims=("row", "column", "slice"))
    if not isinstance(like, xarray.DataArray):
        raise TypeError(
            f"like must be an xarray.DataArray, such as dataset[name], not a {type(like).__name__}"
        )
    rows, columns, slices = _dimensions(like, shape)

    ranks = np.asarray(fit.ranks if isinstance(fit, Fit) else block_ranks(model))
    live = np.flatnonzero(ranks)
    # A fit's maps have unit norm, so the data's units are C's.
    units = {"units": like.attrs["units"]} if "units" in like.attrs and isinstance(fit, Fit) else {}
    arrays: dict[str, Any] = {
        "maps": (("block", rows, columns), a[live] @ b[live].mT),
        "c": ((slices, "block"), c[:, live], units),
        "ranks": ("block", ranks[live]),
    }
    if isinstance(fit, Fit):
        arrays["energy_share"] = ("block", np.asarray(fit.energy_share)[live])
        arrays["slice_noise"] = ((slices,), np.asarray(fit.slice_noise), units)
    if taken := {"block", *arrays} & {*like.dims, *like.coords}:
        raise ValueError(f"like has a coordinate named {taken.pop()!r}, which the result needs: rename it")
    return xarray.Dataset(arrays, like.coords).assign_coords(block=live)


def _dimensions(like: Any, shape: tuple[int, int, int]) -> tuple[Any, ...]:
    if like.shape == shape:
        return like.dims
    orders = [order for order in permutations(like.dims) if tuple(like.sizes[d] for d in order) == shape]
    if len(orders) > 1:  # a square slice keeps the order of its sides
        orders = [order for order in orders if like.dims.index(order[0]) < like.dims.index(order[1])]
    if len(orders) != 1:
        raise ValueError(
            f"like has the sizes {dict(like.sizes)}, but the fit is of a tensor of shape {shape}: "
            "pass the array that was decomposed, with its dimensions in that order"
        )
    return orders[0]
