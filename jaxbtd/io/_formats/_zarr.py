"""Zarr 2 and 3: plain, as xarray writes it, or as an OME pyramid."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxbtd.io._axes import Axis
from jaxbtd.io._errors import import_extra
from jaxbtd.io._formats import _cf
from jaxbtd.io._holes import is_marked, is_no_measurement, markers
from jaxbtd.io._stored import Stored, Variable, along, in_parts
from jaxbtd.io._values import text, with_attributes, without

_COMMON_SHARE = 0.05
"""A value that fills whole chunks by chance makes up more than this share of the other chunks."""


def is_zarr(folder: Path) -> bool:
    """Whether the folder is a Zarr group or array, of either version."""
    return any((folder / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def variables(path: Path) -> list[Variable]:
    """The arrays of a store, named `group/name`. A part of a store reads as it does within the whole."""
    zarr = import_extra("zarr", "zarr", f"reading {path}")
    root = resolved = path.resolve()
    while root != root.parent and is_zarr(root.parent):
        root = root.parent
    try:
        nodes, own = _nodes(zarr, root), "/".join(resolved.relative_to(root).parts)
    except (OSError, KeyError, TypeError, ValueError):  # the fault may lie in another part
        nodes, own = _nodes(zarr, resolved), ""
    arrays = {name: _raw(node) for name, node in nodes.items() if isinstance(node, zarr.Array)}
    spare = _cf.helpers(arrays)
    levels: dict[str, tuple[Axis, ...]] = {}
    for group in nodes.keys() - arrays.keys():
        prefix, attributes = f"{group}/".lstrip("/"), nodes[group].attrs
        spare.update(prefix + name for name in text(attributes.get("coordinates")).split())
        with suppress(AttributeError, KeyError, TypeError, ValueError):  # others also use OME's key
            pyramid = _levels(prefix, attributes, arrays)
            levels |= pyramid
            is_segmentation = "labels" in group.removeprefix(own).split("/")
            spare.update(list(pyramid)[0 if is_segmentation else 1 :])
    return [
        Variable(
            name.removeprefix(own).lstrip("/"),
            array.stored.shape,
            partial(_open, nodes[name], name, arrays, levels.get(name)),
            name in spare,
        )
        for name, array in arrays.items()
        if array.stored.dtype.kind in "biufc" and f"{name}/".startswith(f"{own}/".lstrip("/"))
    ]


def _nodes(zarr: Any, root: Path) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):
        nodes = {"": zarr.open(root, mode="r")}
        if isinstance(nodes[""], zarr.Group):  # consolidated metadata may be out of date
            nodes |= sorted(zarr.open_group(root, mode="r", use_consolidated=False).members(max_depth=None))
    return nodes


def _stored(array: Any) -> Stored:
    return Stored(array.shape, array.dtype, lambda *span: array[along(*span)])


def _raw(array: Any) -> _cf.Raw:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS") or ()
    dimensions = tuple(name or "" for name in names) if len(names) == array.ndim else ()
    return _cf.Raw(_stored(array), dimensions, dict(array.attrs))


def _levels(
    prefix: str, attributes: Mapping[str, Any], arrays: Mapping[str, _cf.Raw]
) -> dict[str, tuple[Axis, ...]]:
    """The axes of each level of an OME pyramid, from the finest down. Version 0.5 nests its metadata."""
    pyramid: Any = [*attributes.get("ome", attributes).get("multiscales", ()), {}][0]
    listed = [axis if isinstance(axis, dict) else {"name": axis} for axis in pyramid.get("axes", ())]
    levels = {}
    for level in pyramid.get("datasets", ()):
        if (array := arrays.get(name := prefix + level["path"])) is None:
            continue
        indices = [np.arange(size) for size in array.stored.shape]
        for step in (step for part in (level, pyramid) for step in part.get("coordinateTransformations", ())):
            scale, shift = step.get("scale", [1] * len(indices)), step.get("translation", [0] * len(indices))
            indices = [a * x + b for a, x, b in zip(scale, indices, shift, strict=False)]
        axes = tuple(
            Axis(axis["name"], x if "unit" in axis else None, axis.get("unit", ""), _role(axis))
            for axis, x in zip(listed, indices, strict=False)
        )
        levels[name] = axes if len(axes) == len(array.stored.shape) else tuple(map(Axis, array.dimensions))
    return levels


def _role(axis: Mapping[str, Any]) -> str:
    return "time" * (axis.get("type") == "time")


def _open(array: Any, name: str, arrays: Mapping[str, _cf.Raw], axes: tuple[Axis, ...] | None) -> Stored:
    stored, dimensions, attributes = arrays[name]
    fill, label = array.fill_value, name or "the array"
    if axes is not None or not (dimensions and all(dimensions)):
        values = replace(with_attributes(stored, attributes, fill), axes=axes or tuple(map(Axis, dimensions)))
        return _with_unwritten(values, array, label, is_no_measurement(fill, stored.dtype))
    import_extra("xarray", "zarr", f"reading {label}")
    # In version 2, xarray keeps _FillValue as the array's own fill value.
    is_marker = fill is not None if array.metadata.zarr_format == 2 else is_no_measurement(fill, stored.dtype)
    values = _cf.decoded(name, arrays, [fill] * is_marker)
    if fill == 0 if is_marker else 0 in markers(attributes, stored.dtype):
        values = values.warning(f"The fill value of {label} is 0, so every zero is taken as missing.")
    return _with_unwritten(values, array, label, is_marker)


def _with_unwritten(values: Stored, array: Any, label: str, fill_is_marker: bool) -> Stored:
    """Zarr serves its fill value for an absent chunk, and also leaves out a chunk that holds only that."""
    fill = np.asarray(array.fill_value or 0, array.dtype)
    declared = markers(dict(array.attrs), array.dtype)
    if fill_is_marker or np.isnan(fill) or is_marked(fill, declared) or not array.size:
        return values
    absent = 1 - array.nchunks_initialized / array.nchunks
    # Only a writer that chose a marker or a fill value gave thought to holes. A shard hides what it lacks.
    if (declared or fill) and (absent or array.shards):
        blank = _unwritten(array, fill)
        counts = [
            (blank.read(*span).sum(), np.sum(array[along(*span)] == fill))
            for span in in_parts(_stored(array))
        ]
        absent, filled = np.sum(counts, 0) / array.size
        if absent and filled - absent <= _COMMON_SHARE * (1 - absent):
            return without(values, blank).warning(
                f"{absent:.1%} of {label} was never written, and is missing."
            )
    note = (
        f"{absent:.1%} of {label} is not stored, and is read as the fill value {fill}. "
        "It held only that value, or was never written."
    )
    return values.warning(note) if absent else values


def _unwritten(array: Any, fill: np.ndarray) -> Stored:
    """True where no chunk is stored: there the values change with the fill value."""
    import zarr

    other = replace(array.metadata, fill_value=array.dtype.type(not fill))
    probe = zarr.Array(zarr.AsyncArray(other, array.store_path))

    def read(*span: int) -> np.ndarray:
        is_fill = array[along(*span)] == fill
        return is_fill & (probe[along(*span)] != fill) if is_fill.any() else is_fill

    return Stored(array.shape, np.dtype(bool), read)
