"""GeoTIFF's tags to a georeference, and back."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from jaxbtd.io._georeference import Georeference, System
from jaxbtd.io._holes import numbers

Tag = tuple[int, Any, int, Any]
"""The code, type, count and value, as tifffile writes them."""

SCALE, TIEPOINTS, MATRIX, KEYS, DOUBLES, TEXTS, RPC = 33550, 33922, 34264, 34735, 34736, 34737, 50844
_MODEL, _RASTER, _GEOGRAPHIC_CODE, _PROJECTED_CODE, _CITATION, _LINEAR_UNIT = (
    1024,
    1025,
    2048,
    3072,
    3073,
    3076,
)
_PROJECTED, _GEOGRAPHIC, _AREA, _POINT, _METRE, _USER_DEFINED = 1, 2, 1, 2, 9001, 32767
_WKT_PREFIX = "ESRI PE String = "


def copied_tags(page: Any, codes: tuple[int, ...]) -> list[Tag]:
    """Those of these tags that a page has."""
    tags = (page.tags[code] for code in codes if code in page.tags)
    return [
        (tag.code, "s", 0, tag.value.encode())
        if isinstance(tag.value, str)
        else (tag.code, tag.dtype, tag.count, tag.value)
        for tag in tags
    ]


def georeference(page: Any) -> Georeference | None:
    """From a page's tags, or else from the world file or GDAL's .aux.xml beside it."""
    step, tie, matrix = (numbers(page.tags.valueof(code, ())) for code in (SCALE, TIEPOINTS, MATRIX))
    if len(step) >= 2 and len(tie) == 6:
        transform = np.array([[step[0], 0, tie[3]], [0, -step[1], tie[4]]], float)
        transform[:, 2] -= transform[:, :2] @ tie[:2]
    elif len(matrix) == 16:
        transform = matrix.reshape(4, 4)[:2, [0, 1, 3]].astype(float)
    else:
        return _from_sidecars(page)
    if _keys(page.tags.valueof(KEYS, ())).get(_RASTER) == _POINT:
        transform = _from_centre(transform)
    return Georeference(transform, _system(page))


def _from_centre(transform: np.ndarray) -> np.ndarray:
    """From a transform that puts (0, 0) at the first pixel's centre."""
    return np.column_stack([transform[:, :2], transform @ [-0.5, -0.5, 1]])


def _keys(directory: Any) -> dict[int, int]:
    """The keys whose value is one code."""
    rows = np.reshape(directory[: len(directory) // 4 * 4], (-1, 4))[1:].tolist()
    return {key: value for key, elsewhere, _, value in rows if not elsewhere}


def _system(page: Any) -> System:
    keys = _keys(page.tags.valueof(KEYS, ()))
    is_geographic = keys.get(_MODEL) == _GEOGRAPHIC
    code = keys.get(_GEOGRAPHIC_CODE if is_geographic else _PROJECTED_CODE)
    in_metres = keys.get(_MODEL) == _PROJECTED and keys.get(_LINEAR_UNIT) == _METRE
    wkt = re.search(f"{_WKT_PREFIX}([^|]*)", str(page.tags.valueof(TEXTS, "")))
    return System(
        code if code and code != _USER_DEFINED else None,
        wkt[1] if wkt else "",
        "degrees" if is_geographic else "m" if in_metres else "",
        {"tiff": copied_tags(page, (KEYS, DOUBLES, TEXTS))} if keys.keys() - {_RASTER} else {},
    )


def _from_sidecars(page: Any) -> Georeference | None:
    path = Path(page.parent.filehandle.path)
    transform, system = None, _system(page)
    for ending in (".tfw", ".TFW", ".tifw", ".wld"):
        with suppress(OSError, ValueError):
            transform = _from_centre(
                np.array(path.with_suffix(ending).read_text().split(), float).reshape(3, 2).T
            )
    with suppress(OSError, ValueError, ElementTree.ParseError):
        root = ElementTree.parse(path.with_name(f"{path.name}.aux.xml"))
        if wkt := root.findtext("SRS"):
            system = System.of_wkt(wkt)
        transform = np.array(root.findtext("GeoTransform", "").split(","), float).reshape(2, 3)[:, [1, 2, 0]]
    return None if transform is None else Georeference(transform, system)


def tags_of(place: Georeference) -> list[Tag]:
    """The tags that put an image there."""
    (a, b, x), (c, d, y) = place.transform.tolist()
    tags: list[Tag] = [(MATRIX, "d", 16, (a, b, 0, x, c, d, 0, y, *[0] * 7, 1))]
    if place.is_north_up and a > 0 > d:
        tags = [(SCALE, "d", 3, (a, -d, 0)), (TIEPOINTS, "d", 6, (0, 0, 0, x, y, 0))]
    return tags + _system_tags(place.system)


def _system_tags(system: System) -> list[Tag]:
    others: list[Tag] = []
    if "tiff" in system.native:
        (*_, directory), *others = system.native["tiff"]
        rows = np.reshape(directory[: len(directory) // 4 * 4], (-1, 4))[1:].tolist()
        keys = [row for row in rows if row[0] not in (0, _RASTER)]
    elif system.epsg and system.units == "degrees":
        keys = [[_MODEL, 0, 1, _GEOGRAPHIC], [_GEOGRAPHIC_CODE, 0, 1, system.epsg]]
    elif system.epsg and system.epsg < _USER_DEFINED:
        keys = [[_MODEL, 0, 1, _PROJECTED], [_PROJECTED_CODE, 0, 1, system.epsg]]
        keys += [[_LINEAR_UNIT, 0, 1, _METRE]] * (system.units == "m")
    elif system.wkt:
        citation = f"{_WKT_PREFIX}{system.wkt}|".encode()
        keys = [[_MODEL, 0, 1, _USER_DEFINED], [_CITATION, TEXTS, len(citation), 0]]
        others = [(TEXTS, "s", 0, citation)]
    else:
        return []
    directory = np.ravel([[1, 1, 0, len(keys) + 1], *sorted([*keys, [_RASTER, 0, 1, _AREA]])]).tolist()
    return [(KEYS, "H", len(directory), directory), *others]
