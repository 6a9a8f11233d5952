"""What a cell says: a number, a time, text or nothing."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from enum import Enum, auto

import numpy as np

_MISSING = {"", "-", "--", ".", "?", "na", "n/a", "n.a.", "nan", "null", "none", "#n/a", "<na>", "#nv", "nat"}
_MISSING |= {"\N{EN DASH}", "\N{EM DASH}", "missing"}
_GROUPING = re.compile(r"(?<=\d)[\s'\N{RIGHT SINGLE QUOTATION MARK}](?=\d{3}(?!\d))")
_PLAIN = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "D": "e", "d": "e"})
_IN_THOUSANDS = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+") for mark in ",."}
_CLOCK = re.compile(r"(?i)(?:(\d+):)?(\d+):(\d\d(?:[.,]\d+)?) ?([ap]m)?")
_DATE = re.compile(
    r"(\d{1,4})([-/.])(\d\d?)\2(\d{1,4})(?:[ T,]+(\d+:[\d:]+(?:[.,]\d+)? ?(?:[AaPp][Mm]|Z|[-+][\d:]+)?))?"
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAMED_MONTH = re.compile(
    rf"(?i)(?:(\d\d?)\.?[- ])?({'|'.join(_MONTHS)})[a-z]*\.?[- ](?:(\d\d?),? )?(\d{{4}}|\d\d)\b"
)
_DAY = 86400


class Kind(Enum):
    NUMBER = auto()
    TIME = auto()
    TEXT = auto()
    MISSING = auto()


def trimmed(cell: str) -> str:
    """Without the spaces, quotes and invisible marks around it."""
    return cell.strip().strip("'\"\N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}").strip()


def number(cell: str, decimal: str) -> complex | float:
    """The value of a cell, with NaN for a missing one. Raises ValueError for any other."""
    text = trimmed(cell)
    if text.lower() in _MISSING:
        return np.nan
    text, grouping = _GROUPING.sub("", text.translate(_PLAIN)), ",."[decimal == ","]
    whole = text.partition(decimal)[0]
    if _IN_THOUSANDS[grouping].fullmatch(whole):
        text = text.replace(grouping, "")
    if "_" in text or grouping in text:
        raise ValueError(cell)
    text = text.replace(",", ".")
    if re.search(r"\d[ij]\)?$", text):
        return complex(re.sub(r"i(\)?)$", r"j\1", text.replace(" ", "").replace("+-", "-")))
    return float(text)


def kind_of(cell: str) -> Kind:
    """Whichever mark the decimals have."""
    text = trimmed(cell)
    if text.lower() in _MISSING:
        return Kind.MISSING
    for decimal in ".,":
        with suppress(ValueError):
            number(text, decimal)
            return Kind.NUMBER
    text = _in_figures(text)
    return Kind.TIME if _CLOCK.fullmatch(text) or _DATE.fullmatch(text) else Kind.TEXT


def _in_figures(text: str) -> str:
    """A time without its brackets, and with the year first if its month has a name."""
    text = text.strip("[]").removesuffix(" UTC")
    if not (match := _NAMED_MONTH.match(text)):
        return text
    year, month = match[4].rjust(3, "0").rjust(4, "2"), 1 + _MONTHS.index(match[2].lower())
    return f"{year}-{month}-{match[1] or match[3]}{text[match.end() :]}"


def decimal_mark(cells: Sequence[str]) -> str | None:
    """The mark that these numbers show. None if all could have a comma for decimals or for thousands."""
    votes, has_comma = {",": 0, ".": 0}, False
    for text in map(trimmed, cells):
        if (last := max(text.rfind(","), text.rfind("."))) < 0:
            continue
        mark, has_comma = text[last], has_comma or "," in text
        if not _IN_THOUSANDS[mark].fullmatch(text.translate(_PLAIN)):
            votes[mark] += 1
        elif text.count(mark) > 1:
            votes[",."[mark == ","]] += 1
    if any(votes.values()):
        return "," if votes[","] > votes["."] else "."
    return None if has_comma else "."


def _time_of_day(text: str, has_hours: bool) -> float:
    if not (match := _CLOCK.fullmatch(text)):
        raise ValueError(text)
    hours, minutes, seconds = (float(part.replace(",", ".")) for part in match.groups("0")[:3])
    if match[1] is None and (has_hours or match[4]):
        hours, minutes, seconds = minutes, seconds, 0
    if match[4]:
        hours = hours % 12 + 12 * (match[4].lower() == "pm")
    return 3600 * hours + 60 * minutes + seconds


def moment(cell: str, day_first: bool) -> tuple[float, float]:
    """The seconds to a cell's day and those within it, apart so that no digit is lost."""
    text = _in_figures(trimmed(cell))
    if text.lower() in _MISSING:
        return np.nan, np.nan
    if not (match := _DATE.fullmatch(text)):
        return 0, _time_of_day(text, has_hours=False)
    with suppress(ValueError):
        stamp = datetime.fromisoformat(text)
        whole = stamp.replace(microsecond=0, tzinfo=stamp.tzinfo or UTC)
        return whole.timestamp(), stamp.microsecond / 1e6
    first, second, third = int(match[1]), int(match[3]), int(match[4])
    date = (
        (first, second, third) if len(match[1]) == 4 else (third, *(first, second)[:: -1 if day_first else 1])
    )
    day = datetime(date[0] + 2000 * (date[0] < 100), date[1], date[2], tzinfo=UTC)
    return day.timestamp(), _time_of_day(match[5], has_hours=True) if match[5] else 0


def elapsed(moments: np.ndarray) -> np.ndarray:
    """Seconds from the earliest of (T, 2) moments. A clock with no date runs on past midnight."""
    seconds = moments[:, 0] - np.nanmin(moments[:, 0]) + moments[:, 1]
    if not np.nanmax(np.abs(moments[:, 0])):
        seconds += _DAY * np.r_[0, np.diff(seconds) < -_DAY / 2].cumsum()
    return seconds
