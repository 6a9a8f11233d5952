"""WAV files, through SciPy."""

import warnings
from pathlib import Path

import numpy as np

from jaxbtd.io._archives import atomic_write
from jaxbtd.io._errors import reading
from jaxbtd.io._recordings._recording import Recording, Request, Writer, of_channels


def read(path: Path, request: Request) -> tuple[Recording, Writer]:
    """Integers are scaled to a full scale of 1."""
    from scipy.io import wavfile

    with reading(path, "a WAV file"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rate, stored = wavfile.read(path)
    values = (stored if stored.ndim == 2 else stored[:, None]).astype(np.result_type(stored, np.float32))
    if stored.dtype.kind in "iu":
        values = values / 2 ** (8 * stored.dtype.itemsize - 1) - (stored.dtype.kind == "u")
    cut = any("prematurely" in str(each.message) for each in caught)
    notes = (f"{path} is shorter than its header says.",) * cut
    blank = ("",) * values.shape[1]
    return of_channels(
        path, Recording(values, float(rate) or None, blank, blank, notes), request.channels
    ), _write


def _write(stem: Path, signals: Recording) -> Path:
    """In floating point, which keeps what lies beyond full scale."""
    from scipy.io import wavfile

    with atomic_write(path := stem.with_suffix(".wav")) as file:
        wavfile.write(
            file, max(round(signals.rate or 1), 1), np.ascontiguousarray(signals.values, np.float32)
        )
    return path
