"""ENVI's `map info` to a georeference, and back."""

import html
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxbtd.io._georeference import Georeference, System
from jaxbtd.io._holes import numbers

_WKT, _GEOGRAPHIC = "coordinate system string", "Geographic Lat/Lon"
SYSTEM_FIELDS = (_WKT, "projection info")
# For ENVI's datums, the EPSG code of latitude and longitude, and that before UTM zone 1 with the last zone.
_DEGREES = {"WGS-84": 4326, "North America 1983": 4269, "North America 1927": 4267}
_UTM = {
    ("North", "WGS-84"): (32600, 60),
    ("South", "WGS-84"): (32700, 60),
    ("North", "North America 1983"): (26900, 23),
    ("North", "North America 1927"): (26700, 22),
}
_CODES = {code: (_GEOGRAPHIC, datum) for datum, code in _DEGREES.items()} | {
    base + zone: ("UTM", str(zone), *words)
    for words, (base, last) in _UTM.items()
    for zone in range(1, last + 1)
}


def georeference(fields: Mapping[str, Any]) -> Georeference | None:
    """From a header's fields. ENVI counts pixels from (1, 1), at the outer corner of the first."""
    info = list(fields.get("map info", ()))
    if len(given := numbers(info[1:7])) != 6:
        return None
    column, row, x, y, width, height = given
    options = {key.strip().lower(): value for key, _, value in (word.partition("=") for word in info[7:])}
    angle = math.radians([*numbers(options.get("rotation", ())), 0][0])
    cos, sin = math.cos(angle), math.sin(angle)
    corner = x - (column - 1) * width, y + (row - 1) * height
    transform = np.array([[cos * width, sin * width, corner[0]], [sin * height, -cos * height, corner[1]]])

    words = [info[0], *(word for word in info[7:] if not word.lower().startswith("rotation"))]
    named = [word.lower() for word in words if "=" not in word]
    in_metres = options.get("units", "meters").strip().lower() == "meters"
    system = System.of_wkt(html.unescape(",".join(np.ravel(fields.get(_WKT, "")))))
    if named[0] == "arbitrary" and not system.wkt:
        return Georeference(transform)
    code = next((code for code, known in _CODES.items() if named == [word.lower() for word in known]), None)
    units = "degrees" if named[0] == _GEOGRAPHIC.lower() else "m" * in_metres
    native = {"envi": (words, {key: fields[key] for key in SYSTEM_FIELDS if key in fields})}
    return Georeference(
        transform, System(system.epsg or (code if units else None), system.wkt, units, native)
    )


def fields_of(place: Georeference) -> dict[str, Any]:
    """The fields that put an image there. A system that ENVI has no words for is `Arbitrary`."""
    (a, b, x), (c, d, y) = place.transform.tolist()
    system = place.system
    angle = math.atan2(b, a)
    width, height = math.hypot(a, b), c * math.sin(angle) - d * math.cos(angle)
    unknown = (_GEOGRAPHIC if system.units == "degrees" else "Arbitrary",)
    plain = _CODES.get(system.epsg or 0, unknown), {_WKT: [system.wkt]} if system.wkt else {}
    (name, *rest), fields = system.native.get("envi", plain)
    rotation = [f"rotation={math.degrees(angle)!r}"] if angle else []
    return {"map info": [name, "1", "1", *map(repr, (x, y, width, height)), *rest, *rotation], **fields}


def can_name(system: System) -> bool:
    """Whether a header can say which system this is."""
    return bool("envi" in system.native or system.wkt or system.epsg in _CODES or system == System())
