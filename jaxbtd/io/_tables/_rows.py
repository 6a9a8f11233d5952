"""From a file's bytes to rows of cells: its encoding, its comments and its delimiter."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from jaxbtd.io._errors import FileError
from jaxbtd.io._tables._cells import Kind, kind_of

_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_DELIMITERS = ("\t", ";", "|", ",", " ")
_COMMENT = re.compile(r'\s*"?(?:#(?!N/A|NV|[A-Z/0]+[!?])|%|//)+')
_NARROW = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}  # from the full-width forms of ASCII
_SAMPLED_LINES = 100


class Dialect(NamedTuple):
    """How a table is written."""

    delimiter: str
    """A space stands for any run of blanks."""
    decimal: str = "."


def read_lines(path: Path) -> tuple[list[str], tuple[str, ...]]:
    """The lines, and a warning if the encoding is a guess."""
    raw, notes = path.read_bytes(), []
    encoding = next((name for name, marks in _MARKS.items() if raw.startswith(marks)), "utf-8-sig")
    zeros = [raw[start:2000:2].count(0) for start in (0, 1)]
    if encoding == "utf-8-sig" and max(zeros) > 10 * min(zeros) + len(raw[:2000]) / 4:
        encoding = "utf-16-be" if zeros[0] > zeros[1] else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", "replace")
        notes.append(f"{path} is not in Unicode, so its names were read as Windows-1252.")
    if "\0" in (text := text.rstrip("\0\x1a")):
        raise FileError(f"{path} is not a text file")
    text = text if text.isascii() else text.translate(_NARROW)
    return re.split(r"\r*\n|\r", text), tuple(notes)


def is_comment(line: str) -> bool:
    """Whether it starts with #, % or //."""
    return bool(_COMMENT.match(line))


def split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """The cells of each line, with a comment's mark removed."""
    for line in lines:
        line = line[mark.end() :] if (mark := _COMMENT.match(line)) else line
        if '"' in line:
            line = line.replace("\t", " ").strip() if delimiter == " " else line
            yield next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        else:
            yield line.split(None if delimiter == " " else delimiter)


def spread_over(items: list, count: int = _SAMPLED_LINES) -> list:
    """Some of the items, from all over."""
    return items[:: max(len(items) // count, 1)]


def find_delimiter(lines: list[str]) -> str:
    """The one that leaves the most cells that are numbers or times, in rows of equal length."""
    if stated := re.fullmatch('"?sep=(.)"?', lines[0].strip(" ")):
        return stated[1]
    sample = spread_over([line for line in lines if line.strip() and not is_comment(line)])

    def merit(delimiter: str) -> tuple[bool, float, bool]:
        rows = list(split(sample, delimiter))
        width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
        kinds = Counter(kind_of(cell) for row in rows for cell in row)
        values = kinds[Kind.NUMBER] + kinds[Kind.TIME]
        share = round(values / max(values + kinds[Kind.TEXT], 1), 1)
        # A comma or a blank may lie within a cell. The others hardly ever do.
        return width > 1 and values > 0 and delimiter in "\t;|", share, width > 1

    best = max(_DELIMITERS, key=merit)
    return ";" if best == "," and _is_one_column(sample) else best


def _is_one_column(lines: list[str]) -> bool:
    """Whether lines such as 0,25 are decimals: a header of one name says so, and so does 0,05 or -0,5."""
    pairs = [line for line in lines if re.fullmatch(r"\s*[-+]?\d+(,\d+([eE][-+]?\d+)?)?\s*", line)]
    if len(pairs) < 0.8 * len(lines) - 1:
        return False
    return "," not in lines[0] or any(re.search(r",0\d|-0,", line) for line in pairs)
