"""Recordings of several sensors. One module a format, each with `read(path, request)`."""

import os
from collections.abc import Sequence
from pathlib import Path

from jaxbtd._core.checks import check_number
from jaxbtd.io._errors import FileError, printable
from jaxbtd.io._recordings import _arrays, _edf, _text, _wav
from jaxbtd.io._recordings._recording import Recording, Request, Writer

_BY_ENDING = {
    **dict.fromkeys((".wav", ".wave"), _wav.read),
    **dict.fromkeys((".edf", ".bdf", ".rec"), _edf.read),
    **dict.fromkeys((".csv", ".tsv", ".tab", ".txt", ".dat", ".asc"), _text.read),
}
_OTHERS = {
    **dict.fromkeys((".xls", ".xlsx", ".ods"), "CSV"),
    **dict.fromkeys((".mp3", ".flac", ".ogg", ".m4a", ".aif", ".aiff"), "WAV"),
}


def read_signals(
    path: str | os.PathLike[str],
    *,
    channels: Sequence[str | int] | None = None,
    rate: float | None = None,
    var: str | None = None,
    axis: int | None = None,
) -> Recording:
    """Read a recording from WAV, EDF, BDF, a table in CSV or text, or a 2-D array in any format of tensors.

    Args:
        channels: those to read, each by its name or by its number from 0. A column of times is no channel.
        rate: samples a second, in place of what the file says. A table's rows are then taken as they come.
        var: the array to read, if the file holds several.
        axis: the axis of an array that counts the samples. By default one named as time, or the longer.

    Raises:
        ValueError: for a file that cannot be used, as when the chosen channels differ in their rates.
    """
    return open_recording(Path(path), Request(channels, rate, var, axis))[0]


def open_recording(path: Path, request: Request) -> tuple[Recording, Writer]:
    """The recording, and what writes other signals in its format."""
    if request.rate is not None:
        check_number(request.rate, "rate", positive=True)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if instead := _OTHERS.get(path.suffix.lower()):
        raise FileError(f"{path} is in a format that is not read: save it as {instead}")
    read = _BY_ENDING.get(path.suffix.lower(), _arrays.read)
    if read is not _arrays.read:
        if request.var is not None or request.axis is not None:
            raise FileError(f"--var and --axis are for arrays, and {path} is not one: use --channels")
        if not path.is_file() or not path.stat().st_size:
            raise FileError(f"{path} is empty" if path.is_file() else f"{path} is not a regular file")
    (values, rate, *texts), writer = read(path, request)
    if not values.size:
        raise FileError(f"{path} holds no samples")
    names, units, warnings = (tuple(map(printable, each)) for each in texts)
    rate = rate if request.rate is None else float(request.rate)
    return Recording(values, rate, names, units, warnings), writer
