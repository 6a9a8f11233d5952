"""Where the slices of a file of any format lie on the ground."""

import numpy as np

from jaxbtd.io._axes import Axis, role_of
from jaxbtd.io._formats import _cf, _envi, _envi_map, _geotiff, _netcdf, _tiff
from jaxbtd.io._georeference import Georeference, System
from jaxbtd.io._opened import Opened
from jaxbtd.io._tensor_file import TensorFile, source_of, view_of
from jaxbtd.io._values import text

_EASTWARD = {"x", "nx", "lon", "longitude", "rlon", "easting", "west_east"}


def georeference_of(file: TensorFile) -> Georeference | None:
    """Of the pixels as they are stored, before any shrinking."""
    source, image = source_of(file), view_of(file).image_axes[:2]
    if not image:
        return None
    rows, columns = map(source.stored.axis, image)
    if source.format == "envi":
        return _envi_map.georeference(_envi.header_fields(source.path)) if image == (0, 1) else None
    if source.format == "tiff":
        with _tiff.first_page(source.first_file, source.name) as page:
            place, is_upright = _geotiff.georeference(page), page.tags.valueof("Orientation", 1) == 1
        if place is None or (is_upright and image == (0, 1)):
            return place
        return _from_coordinates(rows, columns, place.system)
    system = _grid_mapping(source) if source.format == "netcdf" else System()
    units = "degrees" if rows.units.startswith("degree") else "m" * (rows.units in ("m", "metre", "meter"))
    return _from_coordinates(rows, columns, system._replace(units=system.units or units))


def _from_coordinates(rows: Axis, columns: Axis, system: System) -> Georeference | None:
    """If both are sides of an image, and evenly spaced."""
    transform = np.zeros((2, 3))
    is_swapped = rows.name.lower() in _EASTWARD or rows.units.endswith("east")
    for index, axis in enumerate((columns, rows)):
        values = axis.values
        if role_of(axis) != "image" or values is None or values.dtype.kind == "M" or len(values) < 2:
            return None
        step = (float(values[-1]) - float(values[0])) / (len(values) - 1)
        if np.abs(values - (values[0] + step * np.arange(len(values)))).max() > abs(step) / 10:
            return None
        transform[index ^ is_swapped, [index, 2]] = step, float(values[0]) - step / 2
    return Georeference(transform, system)


def _grid_mapping(source: Opened) -> System:
    arrays, _ = _netcdf.raw_arrays(source.path)
    name = text(arrays[source.name].attributes.get("grid_mapping")).partition(":")[0]
    for group in _cf.enclosing(source.name):
        if group + name in arrays:
            attributes = dict(arrays[group + name].attributes)
            system = System.of_wkt(text(attributes.get("crs_wkt", attributes.get("spatial_ref"))))
            return system._replace(native={"netcdf": attributes})
    return System()
