"""The text of a source list as a table: a format line that names the columns, and rows of cells."""

import codecs
import os
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from rascil_hvox.io.atomic import PathLike
from rascil_hvox.messages import warn

from .columns import POSITIONS, Column, hide_groups, parse_format, unquoted

_FORMAT_LINES = (
    re.compile(r"format\s*=\s*(\S.*)", re.IGNORECASE),
    re.compile(r"#?\s*\(\s*(\S.*)\)\s*=\s*format\W*", re.IGNORECASE),
)
# To DP3 this is a comment, so it counts only in a file that has no other format line.
_COMMENTED_FORMAT_LINES = (re.compile(r"#\s*format\s*=\s*(\S.*)", re.IGNORECASE),)
_DP3_FORMAT = "Name, Type, Ra, Dec, I, Q, U, V, MajorAxis, MinorAxis, Orientation"  # for a file that states none
_DP3_ROW = re.compile(r"[^,]*,\s*(point|gaussian)\s*,", re.IGNORECASE)
_COMMENT = re.compile(r"\s#")
_WORD = re.compile(r"\s*\S*(\s*)")
_MARKS = {  # UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_HEAD_BYTES = 1 << 16  # How far into a file of unknown kind a format line is sought. Arbitrary.


class Row(NamedTuple):
    number: int  # of its line, from 1
    cells: dict[str, str]  # by the column's name in lower case; only those that have a value, or a default


class LineError(ValueError):
    def __init__(self, number: int, cause: str) -> None:
        super().__init__(f"line {number}: {cause}")


def _lines(content: bytes) -> list[str]:
    """Only names and comments can be other than ASCII, so an unknown code page does no harm."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8-sig")
    text = content.decode(encoding, errors="replace").replace("\N{MINUS SIGN}", "-")
    return [line.strip(" \N{NO-BREAK SPACE}\x1a") for line in re.split(r"\r\n|\r|\n", text)]


def _comment_start(hidden: str, start: int = 0) -> int:
    match = _COMMENT.search(hidden, start)
    return match.start() if match else len(hidden)


def _formats(lines: list[str], patterns: Sequence[re.Pattern[str]]) -> dict[int, list[Column]]:
    """The columns of each line that has one of these forms, by the line's number."""
    formats = {}
    for number, line in enumerate(lines, 1):
        bare = line.replace('"', "") if line.startswith('"') else line  # A spreadsheet may quote every cell.
        for match in filter(None, (pattern.fullmatch(bare.strip()) for pattern in patterns)):
            text = match[1][: _comment_start(hide_groups(match[1]))].strip()
            formats[number] = parse_format(text[1:-1].strip() if text[0] + text[-1] == "()" else text)
    return formats


def has_format_line(path: PathLike) -> bool:
    with open(path, "rb") as file:
        return bool(_formats(_lines(file.read(_HEAD_BYTES)), _FORMAT_LINES + _COMMENTED_FORMAT_LINES))


def _separator_span(hidden: str, start: int, separator: str) -> tuple[int, int]:
    """Where the cell that starts here ends, and where the next one starts."""
    if separator == " " and (word := _WORD.match(hidden, start)):
        return word.span(1)
    end = hidden.find(separator, start)
    return (end, end + 1) if end >= 0 else (len(hidden), len(hidden))


def _split(line: str, columns: list[Column]) -> list[str]:
    """A cell for each column, as far as the line goes, and then any that it has to spare."""
    hidden = hide_groups(line)
    cells: list[str] = []
    start = 0
    may_end = False  # No row ends before its position, so until then a # belongs to a name.
    while start < len(hidden):
        column = columns[min(len(cells), len(columns) - 1)]
        if not may_end and column.key in POSITIONS:
            may_end = True
            hidden = hidden[: _comment_start(hidden, start)]
        end, following = _separator_span(hidden, start, column.separator)
        cells.append(unquoted(line[start:end]))
        start = following
    return cells


def _in_lower_case(columns: list[Column]) -> list[Column]:
    return [column._replace(name=column.key) for column in columns]


class Table:
    def __init__(self, path: PathLike) -> None:
        with open(path, "rb") as file:
            lines = _lines(file.read())
        formats = _formats(lines, _FORMAT_LINES) or _formats(lines, _COMMENTED_FORMAT_LINES)
        self._lines = {
            number: line
            for number, line in enumerate(lines, 1)
            if number not in formats and line.strip() and not line.lstrip().startswith("#")
        }
        if not formats:
            if not _DP3_ROW.match(next(iter(self._lines.values()), "")):
                raise ValueError("it has no line like 'Format = Name, Type, Ra, Dec, I' that names its columns")
            warn(f"{os.fspath(path)} has no format line; if 'Format = {_DP3_FORMAT}' is wrong for it, add its own")
            formats = {0: parse_format(_DP3_FORMAT)}
        self.format_number = min(formats)
        self.columns = formats[self.format_number]
        for number, columns in formats.items():
            if _in_lower_case(columns) != _in_lower_case(self.columns):
                raise LineError(number, f"a second format line differs from line {self.format_number}: remove one")

    def rows(self) -> Iterator[Row]:
        defaults = {column.key: column.default for column in self.columns if column.default}
        in_rows = [column for column in self.columns if not column.is_fixed]
        keys = [column.key for column in in_rows]
        for number, line in self._lines.items():
            cells = _split(line, in_rows) if in_rows else [line]
            if not any(cells):
                continue
            if number < self.format_number:
                raise LineError(number, "only comments, which start with #, may come before the format line")
            if any(cells[len(keys) :]):
                raise LineError(number, f"it has {len(cells)} values, and the format line names {len(keys)}")
            yield Row(number, defaults | {key: cell for key, cell in zip(keys, cells, strict=False) if cell})
