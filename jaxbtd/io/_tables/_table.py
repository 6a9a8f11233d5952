"""From rows of cells to named columns of numbers, and back."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxbtd.io._archives import atomic_write
from jaxbtd.io._errors import FileError, reading
from jaxbtd.io._memory import check_memory
from jaxbtd.io._tables._cells import Kind, decimal_mark, elapsed, kind_of, moment, number, trimmed
from jaxbtd.io._tables._header import find_header
from jaxbtd.io._tables._rows import Dialect, find_delimiter, is_comment, read_lines, split, spread_over

_BYTES_A_CHARACTER = 12
_ROWS_AT_A_TIME = 2**14
_VALUES = (Kind.NUMBER, Kind.TIME)


class Column(NamedTuple):
    """Numbers, with NaN where a cell has none."""

    title: str
    """What a message calls it."""
    name: str
    unit: str
    values: np.ndarray
    is_clock: bool
    """The cells were dates or times of day, and the values are seconds."""


class Table(NamedTuple):
    """The columns that hold numbers or times."""

    columns: list[Column]
    lines: np.ndarray
    """Each row's line in the file, from 1."""
    preamble: list[str]
    """The lines above the first row."""
    dialect: Dialect
    warnings: tuple[str, ...]


def read_table(path: Path) -> Table:
    """Titles, comments, blank lines and footers are passed over. Text amid a column's numbers is an error."""
    check_memory(_BYTES_A_CHARACTER * path.stat().st_size, f"reading {path}", "save it as .npy")
    lines, notes = read_lines(path)
    with reading(path, "a table"):
        delimiter = find_delimiter(lines)
        rows = list(split(lines, delimiter))
    body = [n for n, line in enumerate(lines) if line.strip() and not is_comment(line)]
    kinds = _column_kinds([rows[n] for n in spread_over(body)])
    first, last = (next((n for n in order if _is_data(rows[n], kinds)), None) for order in (body, body[::-1]))
    if first is None or last is None:
        raise FileError(f"{path} holds no table of numbers")
    first, names, units = find_header(lines, rows, first, kinds)
    if footer := [n for n in body if n > last and any(map(trimmed, rows[n]))]:
        notes += (f"The text from line {footer[0] + 1} on is no part of the table, and was left out.",)
    header = {lines[n] for n in range(first) if Kind.NUMBER not in map(kind_of, rows[n])} & set(
        lines[first:last]
    )
    # In a table of one column, a blank line is how a missing value looks.
    blanks_count = len(kinds) == 1 and 2 * len(body) > 1.1 * (last - first)
    body = [n for n in (range(len(lines)) if blanks_count else body) if first <= n <= last]
    body = [
        n
        for n in body
        if not is_comment(lines[n]) and not (lines[n] in header and any(map(trimmed, rows[n])))
    ]
    cells = _by_column(path, rows, body, kinds, delimiter)

    numeric = [column for column, kind in zip(cells, kinds, strict=True) if kind is Kind.NUMBER]
    decimal = decimal_mark([cell for column in numeric for cell in spread_over(column)])
    if decimal is None:
        decimal = "." if delimiter == "," else ","
        notes += (f"Numbers such as 1,234 were read as {'1234' if decimal == '.' else '1.234'}.",)
    columns = []
    for index, (column, kind, name, unit) in enumerate(zip(cells, kinds, names, units, strict=True)):
        title = f"The column {name}" if name else f"Column {index + 1}"
        if kind is Kind.MISSING:  # as far as the sample showed
            kind = next((found for found in map(kind_of, set(column)) if found is not kind), kind)
        if kind is Kind.TEXT:
            notes += (f"{title} holds text, and was left out.",)
        elif kind is not Kind.MISSING or name:
            try:
                values = _seconds(column) if kind is Kind.TIME else _numbers(column, decimal)
            except _BadCell as bad:
                wanted = "time" if kind is Kind.TIME else "number"
                raise FileError(
                    f"line {body[bad.row] + 1} of {path} has {column[bad.row][:40]!r} where column "
                    f"{name or index + 1} needs a {wanted} like its others: "
                    "correct the cell, or leave it empty"
                ) from None
            columns.append(Column(title, name, unit, values, kind is Kind.TIME))
    return Table(columns, np.add(body, 1), lines[:first], Dialect(delimiter, decimal), notes)


def _column_kinds(rows: Sequence[Sequence[str]]) -> list[Kind]:
    """What most cells of each column are, in the rows that hold a value."""
    kinds = [row for row in ([*map(kind_of, row)] for row in rows) if any(kind in _VALUES for kind in row)]
    widths = Counter(map(len, kinds))
    width = max((width for width, count in widths.items() if 2 * count >= max(widths.values())), default=0)
    counts = [
        Counter(row[n] for row in kinds if n < len(row) and row[n] is not Kind.MISSING) for n in range(width)
    ]
    return [max((*_VALUES, Kind.TEXT), key=count.__getitem__) if count else Kind.MISSING for count in counts]


def _is_data(row: Sequence[str], kinds: list[Kind]) -> bool:
    """Whether a row can begin or end the table. One bad cell does not make a title or a footer of it."""
    found = [kind_of(cell) for cell, kind in zip(row, kinds, strict=False) if kind in _VALUES]
    texts, missing = found.count(Kind.TEXT), found.count(Kind.MISSING)
    if 2 * len(row) <= len(kinds) or not found or found[0] is Kind.TEXT or 2 * texts >= len(found):
        return False
    return missing < len(found) or any(trimmed(cell).strip("-") for cell in row)


def _by_column(
    path: Path, rows: list[list[str]], body: list[int], kinds: list[Kind], delimiter: str
) -> list[list[str]]:
    """Spreadsheets drop the empty cells at a row's end. Between blanks, nothing says which are absent."""
    width = len(kinds)
    for n in (n for n in body if len(rows[n]) != width):
        if any(map(trimmed, rows[n][width:])) or (delimiter == " " and 0 < len(rows[n]) < width):
            raise FileError(f"line {n + 1} of {path} has {len(rows[n])} cells, but the others have {width}")
        rows[n] = (rows[n] + [""] * width)[:width]
    return [[rows[n][index] for n in body] for index in range(width)]


class _BadCell(Exception):
    def __init__(self, row: int) -> None:
        self.row = row


def _each(parse: Callable[[str], Any], cells: list[str]) -> np.ndarray:
    values = []
    for row, cell in enumerate(cells):
        try:
            values.append(parse(cell))
        except ValueError:
            raise _BadCell(row) from None
    return np.array(values)


def _numbers(cells: list[str], decimal: str) -> np.ndarray:
    def parse(cell: str) -> complex | float:
        if "_" not in cell and (decimal == "." or "." not in cell):
            try:  # nearly every cell is this plain
                return float(cell.replace(decimal, "."))
            except ValueError:
                pass
        return number(cell, decimal)

    return _each(parse, cells)


def _seconds(cells: list[str]) -> np.ndarray:
    """A date such as 01/02/2024 is read in the order that makes the times span less."""
    readings = []
    with suppress(_BadCell):
        if not re.match(r"\W*(\d{4}|\d+:)", cells[0]):
            readings.append(elapsed(_each(lambda cell: moment(cell, day_first=False), cells)))
    with suppress(*[_BadCell] * len(readings)):
        readings.append(elapsed(_each(lambda cell: moment(cell, day_first=True), cells)))
    return min(readings, key=lambda seconds: np.nanmax(seconds) - np.nanmin(seconds))


def write_table(path: Path, columns: Mapping[str, np.ndarray], dialect: Dialect) -> None:
    """A line of names, and a line for each row. Between blanks the names are a comment, as NumPy expects."""
    forms = [f"{{:.{9 if np.finfo(values.dtype).bits == 32 else 15}g}}".format for values in columns.values()]
    with atomic_write(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        writer = csv.writer(text, delimiter=dialect.delimiter, lineterminator="\n")
        writer.writerow(["#"] * (dialect.delimiter == " ") + list(columns))
        for start in range(0, len(next(iter(columns.values()))), _ROWS_AT_A_TIME):
            parts = (
                [
                    form(value).replace(".", dialect.decimal)
                    for value in values[start : start + _ROWS_AT_A_TIME].tolist()
                ]
                for form, values in zip(forms, columns.values(), strict=True)
            )
            writer.writerows(zip(*parts, strict=True))
        text.detach()
