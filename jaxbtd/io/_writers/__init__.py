"""A tensor written in the format of the file that it came from. One module a format, each with `write`."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from jaxbtd.io._errors import FileError, writing
from jaxbtd.io._tensor_file import TensorFile, source_of
from jaxbtd.io._writers import _envi, _netcdf, _nifti, _tiff
from jaxbtd.io._writers._result import Result, result_like

_WRITERS: dict[str, tuple[tuple[str, ...], Callable[[Path, Result], list[str]]]] = {
    "netcdf": ((".nc",), _netcdf.write),
    "tiff": ((".tif",), _tiff.write),
    "envi": ((".hdr", ".img"), _envi.write),
    "nifti": ((".nii.gz",), _nifti.write),
}
ENDINGS = tuple(ending for endings, _ in _WRITERS.values() for ending in endings)
"""Of every file that `write_like` can write."""


def names_like(stem: str, like: TensorFile) -> tuple[str, ...]:
    """The files that `write_like` writes, first the one to open. None if the format has no writer."""
    endings, _ = _WRITERS.get(source_of(like).format, ((), None))
    return tuple(stem + ending for ending in endings)


def write_like(stem: Path, tensor: np.ndarray, like: TensorFile, grid: TensorFile | None = None) -> list[str]:
    """Write an (I, J, K) tensor as floats, with the format, axis order, coordinates and units of `like`.

    Args:
        stem: the path without an ending.
        tensor: of the shape of `like`, or with the I and J of `grid`.
        like: the file to imitate. If its format has no writer, nothing is written.
        grid: a file of the same scene, of any format, that gives the size and the georeferencing. If it
            has none, its pixels are taken to cover the same ground as those of `like`.

    Returns warnings. A file that cannot be imitated gives one, and nothing is written, so that a long
    computation does not fail at its end. A failure of the disk raises OSError.
    """
    expected = (*(grid or like).shape[:2], like.shape[2])
    if tensor.shape != expected:
        raise ValueError(
            f"the tensor must have shape {expected} to be written like {like}, not {tensor.shape}"
        )
    if not (paths := [stem.with_name(name) for name in names_like(stem.name, like)]):
        return []
    try:
        with writing(paths[0]):
            notes = _WRITERS[source_of(like).format][1](paths[0], result_like(tensor, like, grid))
    except (OSError, MemoryError):
        raise
    except Exception as error:  # a format's library raises anything
        for path in paths:
            path.unlink(missing_ok=True)
        return [str(FileError(f"{paths[0].name} is not written: {' '.join(str(error).split())[:200]}."))]
    return [f"{paths[0].name} {note}" for note in notes]
