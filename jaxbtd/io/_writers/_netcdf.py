"""A NetCDF file with one variable of another, and all that describes it."""

import posixpath
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxbtd.io._axes import Axis
from jaxbtd.io._errors import import_extra
from jaxbtd.io._formats._cf import REFERENCES
from jaxbtd.io._formats._netcdf import LOCK
from jaxbtd.io._georeference import System
from jaxbtd.io._holes import marks_holes
from jaxbtd.io._stored import along, in_memory, in_parts
from jaxbtd.io._values import text
from jaxbtd.io._writers._result import Result

# They describe the stored numbers, where the new ones are plain floats that may lie outside any range.
_OF_STORAGE = {
    "scale_factor",
    "add_offset",
    "_Unsigned",
    "valid_range",
    "valid_min",
    "valid_max",
    "actual_range",
}


def write(path: Path, result: Result) -> list[str]:
    """In the source's version of the format, and in the same group."""
    netcdf = import_extra("netCDF4", "netcdf", f"writing {path.name}")
    with (
        LOCK,
        netcdf.Dataset(result.source.path, auto_complex=True) as old,
        netcdf.Dataset(path, "w", format=old.data_model, auto_complex=True) as new,
    ):
        return _copy(old[result.source.name], new, result)


def _copy(main: Any, new: Any, result: Result) -> list[str]:
    resized = {_path(main.get_dims()[axis]): axis for axis in result.steps}
    companions = _companions(main)
    # What lies along a resized axis cannot be copied, but the axis's own coordinates are made anew.
    stale = [variable for variable in companions if resized.keys() & map(_path, variable.get_dims())]
    lost = {variable.name for variable in stale if variable.dimensions != (variable.name,)}

    def create(like: Any, dtype: Any, attributes: dict[str, Any]) -> Any:
        for dimension in like.get_dims():
            group, axis = _twin(dimension.group(), new), resized.get(_path(dimension))
            if dimension.name not in group.dimensions:
                size = len(dimension) if axis is None else result.values.shape[axis]
                group.createDimension(dimension.name, None if dimension.isunlimited() else size)
        variable = _twin(like.group(), new).createVariable(
            like.name,
            dtype,
            like.dimensions,
            zlib=any((like.filters() or {}).values()),
            fill_value=attributes.pop("_FillValue", None),
        )
        variable.setncatts(_without_references(attributes, lost))
        return _undecoded(variable)

    for variable in companions:
        if variable not in stale:
            create(variable, variable.dtype, dict(variable.__dict__))[...] = _undecoded(variable)[...]
        elif variable.name not in lost and np.dtype(variable.dtype).kind in "iuf":
            values, attributes = _coordinates(variable, resized[_path(variable.get_dims()[0])], result)
            create(variable, "f8", attributes)[:] = values
    written = create(main, result.values.dtype, _of_values(main) | _fill(result.values.dtype))
    for span in in_parts(in_memory(result.values)):  # the library copies what it is given
        written[along(*span)] = result.values[along(*span)]
    if result.steps:
        _name_the_grid(written, result)
    return [f"lacks {', '.join(sorted(lost))}, which had the input's size."] if lost else []


def _fill(dtype: np.dtype) -> dict[str, Any]:
    return {"_FillValue": dtype.type(np.nan)} if dtype.kind == "f" else {}


def _path(item: Any) -> str:
    return posixpath.join(item.group().path, item.name)


def _enclosing(group: Any) -> Iterator[Any]:
    while group is not None:
        yield group
        group = group.parent


def _undecoded(variable: Any) -> Any:
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    return variable


def _twin(group: Any, new: Any) -> Any:
    """The new file's group at the same path, with the same attributes."""
    twin = new if group.parent is None else _twin(group.parent, new).createGroup(group.name)
    if not twin.ncattrs():
        twin.setncatts(group.__dict__)
    return twin


def _companions(main: Any) -> list[Any]:
    """The variables that it can see and either names or has more axes than, and those that they name."""
    groups = list(_enclosing(main.group()))
    visible = [variable for group in groups for variable in group.variables.values()]
    found = {_path(each): each for each in (main, *(v for v in visible if v.ndim < main.ndim))}
    for variable in (queue := list(found.values())):
        for word in (word for key in REFERENCES for word in text(variable.__dict__.get(key)).split()):
            named = next((each for each in visible if each.name == word), None)
            if "/" in word:
                named = _at(groups[-1], posixpath.normpath(posixpath.join(variable.group().path, word)))
            if named is not None and _path(named) not in found:
                found[_path(named)] = named
                queue.append(named)
    # A compound type would have to be defined again, and describes no axis.
    return [each for each in queue[1:] if each.dtype is str or isinstance(each.datatype, np.dtype)]


def _at(root: Any, path: str) -> Any:
    try:
        return root[path]
    except (IndexError, KeyError):
        return None


def _of_values(variable: Any) -> dict[str, Any]:
    return {
        key: value for key, value in variable.__dict__.items() if not (key in _OF_STORAGE or marks_holes(key))
    }


def _without_references(attributes: dict[str, Any], lost: set[str]) -> dict[str, Any]:
    for key in REFERENCES:
        if lost.intersection(words := text(attributes.get(key)).split()):
            del attributes[key]
            if key in ("coordinates", "ancillary_variables") and not lost.issuperset(words):
                attributes[key] = " ".join(word for word in words if word not in lost)
    return attributes


def _coordinates(variable: Any, axis: int, result: Result) -> tuple[np.ndarray, dict[str, Any]]:
    """The other file's, or else the old ones read off at the new centres."""
    attributes, given = _of_values(variable), dict(result.coordinates).get(axis, Axis())
    if given.values is not None and given.values.dtype.kind != "M":
        if given.units and given.units.startswith("degree") != text(attributes.get("units")).startswith(
            "degree"
        ):
            attributes = {"units": given.units}
        elif given.units and not given.units.startswith("degree"):
            attributes["units"] = given.units
        return given.values, attributes
    old = np.asarray(variable[:], float)
    centres = result.steps[axis] * (np.arange(result.values.shape[axis]) + 0.5) - 0.5
    extended = np.pad(old, 1, "reflect", reflect_type="odd")
    return np.interp(centres, np.arange(-1, len(old) + 1), extended), attributes


def _name_the_grid(variable: Any, result: Result) -> None:
    """Take out GDAL's copy of the old pixel size, and name the system if only the other file did."""
    for group in _enclosing(variable.group()):
        for each in group.variables.values():
            if "GeoTransform" in each.ncattrs():
                each.delncattr("GeoTransform")
    system, group = result.place.system if result.place else System(), variable.group()
    known = system.wkt or (system.epsg and f"EPSG:{system.epsg}")
    attributes = dict(system.native.get("netcdf", {"spatial_ref": known} if known else {}))
    if attributes and "grid_mapping" not in variable.ncattrs() and "crs" not in group.variables:
        kept = {key: value for key, value in attributes.items() if key not in ("GeoTransform", "_FillValue")}
        group.createVariable("crs", "i4").setncatts(kept)
        variable.grid_mapping = "crs"
