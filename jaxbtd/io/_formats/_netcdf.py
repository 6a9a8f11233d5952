"""NetCDF 3 and 4."""

import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxbtd.io._errors import check_holds, import_extra
from jaxbtd.io._formats import _cf
from jaxbtd.io._stored import Stored, Variable, along, in_parts
from jaxbtd.io._values import with_sign

LOCK = threading.RLock()
"""The C library is not thread-safe."""
# What NetCDF leaves in entries that were never written, if the variable names no fill value.
_DEFAULT_FILLS = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36, "i8": 2 - 2**63, "u8": 2**64 - 2}
_DEFAULT_FILLS |= {f"i{size}": 1 - 256**size // 2 for size in (1, 2, 4)}
_DEFAULT_FILLS |= {f"u{size}": 256**size - 1 for size in (1, 2, 4)}


def variables(path: Path) -> list[Variable]:
    """The variables of every group, named `group/name`."""
    arrays, spare = raw_arrays(path)
    return [
        Variable(name, array.stored.shape, partial(_open, name, arrays), name in spare)
        for name, array in arrays.items()
        if array.stored.dtype.kind in "biufc"
    ]


def raw_arrays(path: Path) -> tuple[dict[str, _cf.Raw], set[str]]:
    """Every variable as it is stored, and the names of those that only describe others."""
    with path.open("rb") as file:
        start = file.read(4)
    # SciPy notices that a classic file is cut short, where the C library serves zeros.
    engine = "scipy" if start in (b"CDF\x01", b"CDF\x02") else "netcdf4"
    if engine == "netcdf4":
        import_extra("netCDF4", "netcdf", f"reading {path}")

    def read(group: str, name: str, *span: int) -> np.ndarray:
        with _groups(path, engine) as groups:
            return groups[group].variables[name][along(*span)].values

    arrays: dict[str, _cf.Raw] = {}
    spare: set[str] = set()
    with _groups(path, engine) as groups:
        if start == b"CDF\x05":
            check_holds(path, groups["/"].nbytes, path.stat().st_size)
        for group, dataset in groups.items():
            spare.update(f"{group}/{name}".lstrip("/") for name in dataset.coords)
            for name, variable in dataset.variables.items():
                dtype = variable.dtype if isinstance(variable.dtype, np.dtype) else np.dtype(object)
                stored = Stored(variable.shape, dtype, partial(read, group, name))
                arrays[f"{group}/{name}".lstrip("/")] = _cf.Raw(stored, variable.dims, variable.attrs)
    return arrays, spare | _cf.helpers(arrays)


@contextmanager
def _groups(path: Path, engine: str) -> Iterator[dict[str, Any]]:
    """Each group as a dataset of the numbers as they are stored."""
    xarray = import_extra("xarray", "netcdf", f"reading {path}")
    options = _cf.UNDECODED | {"engine": engine, "mask_and_scale": False, "cache": False}
    with LOCK, warnings.catch_warnings(action="ignore"), ExitStack() as stack:
        if engine == "scipy":
            groups = {"/": xarray.open_dataset(path.absolute(), **options)}
        else:
            groups = xarray.open_groups(path.absolute(), auto_complex=True, **options)
        yield {name: stack.enter_context(dataset) for name, dataset in groups.items()}


def _open(name: str, arrays: Mapping[str, _cf.Raw]) -> Stored:
    stored, _, attributes = arrays[name]
    fill = None if "_FillValue" in attributes else _DEFAULT_FILLS.get(stored.dtype.str[1:])
    # Integers stay integers unless they have a hole, which only a pass over them tells.
    if fill is None or not (stored.dtype.kind == "f" or "scale_factor" in attributes or _holds(stored, fill)):
        return _cf.decoded(name, arrays)
    meant = with_sign(stored, attributes).dtype
    if meant.itemsize > 1 and meant.kind == stored.dtype.kind:
        return _cf.decoded(name, arrays, [stored.dtype.type(fill)])
    # NetCDF's own tools take every byte as data.
    note = (
        f"{name} names no _FillValue, so entries stored as {np.array(fill).astype(meant)} are read as data, "
        "though NetCDF also leaves that number where nothing was written."
    )
    return _cf.decoded(name, arrays).warning(*[note] * _holds(stored, fill))


def _holds(stored: Stored, value: float) -> bool:
    with suppress(OSError, RuntimeError):  # damage is reported when its slice is reached
        return any((stored.read(*span) == value).any() for span in in_parts(stored))
    return False
