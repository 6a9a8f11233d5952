"""EDF and BDF files, through edfio."""

import functools
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from jaxbtd.io._archives import write_file
from jaxbtd.io._errors import FileError, import_extra, reading
from jaxbtd.io._recordings._recording import Recording, Request, Writer, chosen, named


def read(path: Path, request: Request) -> tuple[Recording, Writer]:
    """Annotations are no channel. Nor is BioSemi's channel of triggers, unless it is asked for."""
    edfio = import_extra("edfio", "edf", f"reading {path}")
    with reading(path, "an EDF or BDF file"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with path.open("rb") as start:
            is_bdf = start.read(1) == b"\xff"
        file = (edfio.read_bdf if is_bdf else edfio.read_edf)(path, header_encoding="latin-1")
        if not file.signals:
            raise FileError(f"{path} holds only annotations")
        if file.reserved[3:5] == "+D" and not file.is_continuous:
            raise FileError(f"{path} has breaks between its records: export one continuous part")
        names = named([_text(signal.label) for signal in file.signals])
    numbers, notes = chosen(path, names, request.channels), [str(each.message) for each in caught]
    if is_bdf and request.channels is None and "Status" in names[1:]:
        numbers.remove(names.index("Status"))
        notes.append("The channel Status holds triggers, and was left out.")
    by_rate: dict[float, list[str]] = {}
    for number in numbers:
        by_rate.setdefault(file.signals[number].sampling_frequency, []).append(names[number])
    if len(by_rate) > 1:
        groups = "; ".join(f"{', '.join(group)} at {rate:g} Hz" for rate, group in by_rate.items())
        largest = max(by_rate.values(), key=len)
        raise FileError(
            f"the channels of {path} have unequal rates ({groups}): choose some of one rate, "
            f'as with --channels "{",".join(largest)}"'
        )
    with reading(path, "an EDF or BDF file"):
        values = np.column_stack([file.signals[number].data for number in numbers])
        units = tuple(_text(file.signals[number].physical_dimension) for number in numbers)
    recording = Recording(values, float(*by_rate), tuple(names[n] for n in numbers), units, tuple(notes))
    return recording, functools.partial(_write, file, is_bdf)


def _text(field: str) -> str:
    """The format asks for ASCII, but a µ is written in Latin-1 and in UTF-8 alike."""
    with suppress(UnicodeError):
        return field.encode("latin-1").decode().strip()
    return field.strip()


def _write(original: Any, is_bdf: bool, stem: Path, signals: Recording) -> Path:
    """With the original's start, records and annotations, so that the two line up. Its patient stays out."""
    edfio = import_extra("edfio", "edf", f"writing {stem}")
    signal, kind = (edfio.BdfSignal, edfio.Bdf) if is_bdf else (edfio.EdfSignal, edfio.Edf)
    unit = signals.common_unit.replace("\N{MICRO SIGN}", "u").replace("\N{GREEK SMALL LETTER MU}", "u")
    unit = unit if unit.isascii() and len(unit) <= 8 else ""
    per_record = len(signals.values) // original.num_data_records
    duration = original.data_record_duration
    if not np.isclose(per_record / duration, signals.rate or 0):  # another rate was given
        duration = float(f"{per_record / (signals.rate or 1):.6f}"[:8])
    channels = [
        signal(values.astype(float), per_record / duration, label=name, physical_dimension=unit)
        for values, name in zip(signals.values.T, signals.names, strict=True)
    ]
    file = kind(channels, data_record_duration=duration, annotations=original.annotations or None)
    for field in ("starttime", "startdate"):
        with suppress(ValueError):  # an anonymized file has no date
            setattr(file, field, getattr(original, field))
    write_file(path := stem.with_suffix(".bdf" if is_bdf else ".edf"), file.to_bytes())
    return path
