"""A recording as a table: which column holds the times, and which are sensors."""

import functools
import re
from pathlib import Path

import numpy as np

from jaxbtd.io._errors import FileError
from jaxbtd.io._recordings._recording import Recording, Request, Writer, of_channels
from jaxbtd.io._recordings._times import even_grid, rises_evenly, seconds_in
from jaxbtd.io._tables import Column, Dialect, Table, read_table, write_table

_TIME = re.compile(
    r"(?i)(?:^|[\W_])(?:(?:date)?time(?:stamps?|s)?|zeit|temps|tiempo|tempo|tijd)(?:$|[\W_])|^(?:time_?[mun]?s|elapsed)\b"
)
# These may also be a temperature or a count of something, so they must rise as well.
_PERHAPS_TIME = re.compile(r"(?i)(?:t|s|sec|secs|seconds|ms|millis|micros)(?:_[a-z]+)?")
_COUNTER = re.compile(r"(?i)(?:sample|row|frame)?[\W_]*(?:s|index|idx|id|n|no|nr|number|#|unnamed: 0)?[\W_]*")
_STATED_RATE = re.compile(
    r"(?i)\b(?:sampl\w*[ _]?(?:rate|freq\w*)|rate|fs)\b(?:\W*hz)?\W+(\d+(?:[.,]\d+)?) *(khz|hz|$|[,;\t])"
)


def read(path: Path, request: Request) -> tuple[Recording, Writer]:
    """Columns of text, and those that count the rows, are left out too."""
    table = read_table(path)
    times = [column for column in table.columns if _holds_times(column)]
    rest = [column for column in table.columns if not _holds_times(column) and not _counts_rows(column)]
    notes = table.warnings
    if not times and len(rest) > 1 and rises_evenly(rest[0].values):
        first = rest.pop(0)
        times = [first] * bool((np.diff(first.values) != 1).any() or seconds_in(first.unit))
        notes += (f"{first.title} rises evenly, so it was taken for {'the times' if times else 'a count'}.",)
    if not rest:
        raise FileError(f"{path} holds no column of numbers beside its times")
    values = np.column_stack([column.values for column in rest])
    rate, start, rows = request.rate, None, np.ones(len(values), bool)
    if times:
        # Of a date and a time of day, or a clock and a stopwatch, the finer.
        clock = max(times, key=lambda column: (len(np.unique(column.values)), not column.is_clock))
        seconds, guesses = _seconds(clock)
        notes += () if rate else guesses
        rows = np.isfinite(seconds) | ~np.isnan(values).all(1)
        values, seconds, lines = values[rows], seconds[rows], table.lines[rows]
        if rate is None and len(values) > 1:
            if not np.isfinite(seconds).all():
                raise FileError(
                    f"line {lines[np.isfinite(seconds).argmin()]} of {path} has no time: "
                    "write one, or give --rate to take the rows as they come"
                )
            grid = even_grid(seconds, lambda row: f"line {lines[row]} of {path}")
            values, rate, notes = grid.spread(values), grid.rate, notes + grid.warnings
        start = 0.0 if clock.is_clock or request.rate else float(seconds.min(initial=np.inf))
    elif blank := np.isnan(values).all(1).sum():
        notes += (f"Rows with no value ({blank:,}) count as missing samples.",)
    names, units = (
        tuple(texts) for texts in zip(*((column.name, column.unit) for column in rest), strict=True)
    )
    recording = Recording(values, rate or _stated_rate(table), names, units, notes)
    writer = functools.partial(_write, path.suffix.lower(), table.dialect, start)
    return of_channels(path, recording, request.channels), writer


def _seconds(column: Column) -> tuple[np.ndarray, tuple[str, ...]]:
    """A column of times in seconds, and a warning if its unit is in doubt."""
    times = column.values.real
    if unit := 1 if column.is_clock else seconds_in(f"{column.unit} {column.name}"):
        return times * unit, ()
    start = np.nanmin(times, initial=np.inf)
    # A Unix time of these decades shows its unit by its size. So, less surely, does a spreadsheet's date.
    unit = next((10.0**-digits for digits in (3, 6, 9) if 5e8 < start / 10**digits < 5e9), 1)
    is_serial = 3e4 < start < 6e4 and re.search("(?i)date|stamp", column.name) and (times % 1).any()
    unit = 86400 if is_serial else unit
    in_doubt = unit != 1 or (len(times) > 1 and np.nanmedian(np.abs(np.diff(times))) > 1)
    note = f"{column.title} has no unit, and was read in units of {unit:g} s: give --rate if that is wrong."
    return times * unit, (note,) * bool(in_doubt)


def _holds_times(column: Column) -> bool:
    if column.is_clock or _TIME.search(column.name):
        return True
    steps = np.diff(column.values[~np.isnan(column.values)].real)
    return bool(_PERHAPS_TIME.fullmatch(column.name) and steps.any() and (steps >= 0).all())


def _counts_rows(column: Column) -> bool:
    steps = np.diff(column.values[~np.isnan(column.values)])
    return bool(_COUNTER.fullmatch(column.name) and len(steps) > 2 and (steps == 1).mean() > 0.9)


def _stated_rate(table: Table) -> float | None:
    """From a line above the table such as 'Sample rate = 250 Hz'."""
    for match in filter(None, map(_STATED_RATE.search, table.preamble)):
        return float(match[1].replace(",", ".")) * (1000 if match[2].lower() == "khz" else 1) or None
    return None


def _write(ending: str, dialect: Dialect, start: float | None, stem: Path, signals: Recording) -> Path:
    columns = {
        f"{name} ({unit})" if unit else name: values
        for name, unit, values in zip(signals.names, signals.units, signals.values.T, strict=True)
    }
    if signals.rate:
        columns = {"time (s)": (start or 0) + np.arange(len(signals.values)) / signals.rate} | columns
    write_table(path := stem.with_suffix(ending), columns, dialect)
    return path
