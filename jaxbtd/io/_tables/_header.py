"""The names and units above a table's columns."""

import re
from collections.abc import Sequence

from jaxbtd.io._tables._cells import Kind, kind_of, trimmed

_WITH_UNIT = re.compile(r"(.+?)\s*(?:\(([^()]*)\)|\[([^][]*)\])")
_UNIT = re.compile(
    r"(?i)|-|\(.*\)|\[.*\]|.*mm:ss.*"
    r"|[pnu\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}mk]?(?:[vagmnt]|s|sec|hz|pa)(?:/.+)?"
    r"|(?:milli|micro)?(?:second|volt)s?|min|counts?|mmhg|%|\N{DEGREE SIGN}.?|a\.u\."
)


def _cells(line: str, row: Sequence[str], kinds: list[Kind]) -> list[str] | None:
    """The row as one cell a column, unless it is a title or a remark."""
    cells, width = [" ".join(trimmed(cell).split()) for cell in row], len(kinds)
    if len(cells) > width and not any(cells[width:]):
        cells = cells[:width]
    elif len(cells) > width:  # between blanks, a name may have a blank of its own
        apart = (
            re.split(r"\s{2,}|\t", line.lstrip("#%/ ").strip()),
            re.findall(r"\S+(?: [(\[]\S+)?", " ".join(cells)),
        )
        cells = next(([*map(trimmed, each)] for each in apart if len(each) == width), [])
    elif len(cells) < width:
        # The columns at the end are empty, or the first numbers the rows and has no name, as R writes it.
        at_end = set(kinds[len(cells) :]) == {Kind.MISSING}
        cells = cells + [""] * (width - len(cells)) if at_end else ["", *cells] * (len(cells) > 1)
    used = sum(kind is not Kind.MISSING for kind in kinds)
    is_full = 2 * sum(map(bool, cells)) > used or (used == 2 and any(cells[1:]))
    return cells if len(cells) == width and is_full else None


def _numbers_the_columns(rows: Sequence[Sequence[str]]) -> bool:
    """Whether the first row is 0, 1, 2, ... above rows that are not whole numbers, as pandas writes it."""
    cells = [cell for cell in map(trimmed, rows[0]) if cell]
    counting = any(cells == [str(start + n) for n in range(len(cells))] for start in (0, 1))
    return (
        counting
        and len(cells) > 1
        and len(rows) > 1
        and all(re.search("[.,]", row[-1]) for row in rows[1:] if row)
    )


def find_header(
    lines: list[str], rows: list[list[str]], first: int, kinds: list[Kind]
) -> tuple[int, list[str], list[str]]:
    """The first row of data, which is later if the names are numbers, and each column's name and unit."""
    first += _numbers_the_columns(rows[first : first + 5])
    above = (n for n in reversed(range(first)) if re.search(r"\w", lines[n]))
    found = [_cells(lines[n], rows[n], kinds) for n, _ in zip(above, range(3), strict=False)]
    while found and found[0] is None:
        found.pop(0)
    blank = [""] * len(kinds)
    if (
        found[1:]
        and found[1]
        and 2 * sum(kind_of(cell) is Kind.NUMBER for cell in found[0] or ()) > len(kinds)
    ):
        # Numbers under a line of names are data, whatever their first cell says.
        return find_header(lines, rows, max(n for n in range(first) if re.search(r"\w", lines[n])), kinds)
    last, before = (cells or blank for cells in [*found, None, None][:2])
    has_units = (
        any(before) and all(map(_UNIT.fullmatch, last)) and Kind.NUMBER not in map(kind_of, before[:1])
    )
    if has_units:
        return first, before, [unit.strip("()[]") for unit in last]
    parts = [_WITH_UNIT.fullmatch(name) for name in last]
    names = [part[1] if part else name for part, name in zip(parts, last, strict=True)]
    if len(set(names)) < len(set(last)):  # the brackets tell the columns apart, so they hold no unit
        return first, last, blank
    return first, names, [part[2] or part[3] or "" if part else "" for part in parts]
