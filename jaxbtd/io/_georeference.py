"""Where an image lies on the ground, in terms that every format can be written from."""

import re
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from jaxbtd.io._axes import Axis


class System(NamedTuple):
    """A coordinate reference system, as far as a file gives it."""

    epsg: int | None = None
    wkt: str = ""
    units: str = ""
    """"degrees", "m", or nothing if they are other or unknown."""
    native: Mapping[str, Any] = MappingProxyType({})
    """By format, its own words for the system, which may say more than a code can."""

    @staticmethod
    def of_wkt(wkt: str) -> "System":
        """With the code and the units that well-known text ends in."""
        code = re.search(r'(?:AUTHORITY|ID)\[\s*"EPSG"\s*,\s*"?(\d+)"?\s*\]\s*\]\s*$', wkt)
        in_metres = re.search(r'UNIT\[\s*"met(er|re)"', wkt.rpartition("PROJECTION")[2], re.IGNORECASE)
        units = "degrees" if wkt.lstrip().startswith("GEOG") else "m" if in_metres else ""
        return System(int(code[1]) if code else None, wkt, units)

    def completed(self, other: "System") -> "System":
        """With what another file of the same scene says, unless the two are seen to disagree."""
        if self.epsg and other.epsg:
            agree = self.epsg == other.epsg
        else:
            agree = not self.wkt and len({self.units, other.units} - {""}) < 2
        if not agree:
            return self
        native = {**other.native, **self.native}
        return System(self.epsg or other.epsg, self.wkt or other.wkt, self.units or other.units, native)


class Georeference(NamedTuple):
    """(x, y) = transform @ (column, row, 1), where (0, 0) is the outer corner of the first pixel."""

    transform: np.ndarray
    system: System = System()

    @property
    def is_north_up(self) -> bool:
        """Whether x changes only from column to column, and y only from row to row."""
        return not (self.transform[0, 1] or self.transform[1, 0])

    def axes(self, rows: int, columns: int) -> tuple[Axis, Axis]:
        """The centres of the rows and of the columns, if it is north up."""
        (dx, _, x), (_, dy, y), units = *self.transform, self.system.units
        names = ("latitude", "longitude") if units == "degrees" else ("y", "x")
        down, across = y + dy * (np.arange(rows) + 0.5), x + dx * (np.arange(columns) + 0.5)
        return Axis(names[0], down, units), Axis(names[1], across, units)

    def resampled(self, row_step: float, column_step: float) -> "Georeference":
        """For pixels that are this many of the present ones high and wide, from the same corner."""
        return self._replace(transform=self.transform * [column_step, row_step, 1])
