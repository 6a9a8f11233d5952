"""An ENVI header and its data file, with the fields of another."""

import html
import re
from pathlib import Path

import numpy as np

from jaxbtd.io._errors import import_extra
from jaxbtd.io._formats import _envi_map
from jaxbtd.io._formats._envi import ORDER_ON_DISK, header_fields
from jaxbtd.io._writers._result import Result

_TYPES = {"float32": 4, "float64": 5, "complex64": 6, "complex128": 9}
# These describe the stored numbers, where the new ones are the values that they meant.
_OF_STORAGE = re.compile(
    r"data (reflectance )?(gain|offset) values|reflectance scale factor|data ignore value"
    r"|(major|minor) frame offsets|class(es| lookup| names)|file type|default stretch|z plot range"
)
_OF_GRID = (
    "map info",
    "pixel size",
    "x start",
    "y start",
    "geo points",
    "rpc info",
    *_envi_map.SYSTEM_FIELDS,
)


def write(path: Path, result: Result) -> list[str]:
    """In the source's interleave."""
    envi = import_extra("spectral.io.envi", "envi", f"writing {path.name}")
    result.check_only_the_image_changed()
    values, notes = result.values, []
    fields = {
        key: value
        for key, value in header_fields(result.source.path).items()
        if not _OF_STORAGE.fullmatch(key)
    }
    fields |= dict(zip(("lines", "samples", "bands"), values.shape, strict=True))
    fields |= {"data type": _TYPES[values.dtype.name], "byte order": 0, "header offset": 0}
    if result.steps:
        if not result.place and {"map info", "geo points", "rpc info"} & fields.keys():
            notes.append("is not georeferenced: the input's control points are those of its own pixels.")
        fields = {key: value for key, value in fields.items() if key not in _OF_GRID}
    if result.steps and result.place:
        fields |= _envi_map.fields_of(result.place)
        if not _envi_map.can_name(system := result.place.system):
            code = f" (EPSG:{system.epsg})" if system.epsg else ""
            notes.append(f"has map coordinates, but does not name their system{code}: set it in your viewer.")

    # spectral would put spaces into well-known text, which GDAL then refuses.
    for key, value in fields.items():
        if isinstance(value, list):
            fields[key] = "{" + ("," if key in _envi_map.SYSTEM_FIELDS else ", ").join(value) + "}"
    # It also encodes as the locale says, so it writes ASCII, as it has read it.
    plain = {key: str(value).encode("ascii", "xmlcharrefreplace").decode() for key, value in fields.items()}
    envi.write_envi_header(str(path), plain)
    path.write_text(re.sub(r"&#\d+;", lambda code: html.unescape(code[0]), path.read_text()), "utf-8")
    with path.with_suffix(".img").open("wb") as file:
        for plane in values.transpose(ORDER_ON_DISK[fields["interleave"].lower()]):  # never a second cube
            file.write(np.ascontiguousarray(plane, values.dtype.newbyteorder("<")).data)
    return notes
