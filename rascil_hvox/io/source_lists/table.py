"""The text of a source list as a table: a format line that names the columns, and rows of cells."""

import codecs
import re
from collections.abc import Iterator
from typing import NamedTuple

from rascil_hvox.io.atomic import PathLike

_FORMAT_LINES = (
    re.compile(r"#?\s*format\s*=\s*(.*)", re.IGNORECASE),
    re.compile(r"#\s*\((.*)\)\s*=\s*format\W*", re.IGNORECASE),
)
_MARKS = {  # UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_GROUPED = re.compile(r"""\[[^\]]*\]|(?<![\w.])'[^']*'|(?<![\w.])"[^"]*\"""")  # [...], '...' or "..."
_SPACES = r"(?<![=\s])\s+(?![=\s])"  # but not those around the = of a default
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


def _format_in(line: str) -> str | None:
    matches = (pattern.fullmatch(line.strip()) for pattern in _FORMAT_LINES)
    return next((match[1] for match in matches if match), None)


def has_format_line(path: PathLike) -> bool:
    with open(path, "rb") as file:
        return any(_format_in(line) for line in _lines(file.read(_HEAD_BYTES)))


def _unquoted(cell: str) -> str:
    cell = cell.strip()
    return cell[1:-1].strip() if len(cell) > 1 and cell[0] == cell[-1] and cell[0] in "'\"" else cell


def _split(line: str, separator: str) -> list[str]:
    """Split a line at a pattern, but not inside brackets or quotes."""
    hidden = _GROUPED.sub(lambda match: "_" * len(match[0]), line)
    cuts = [0, *(edge for match in re.finditer(separator, hidden) for edge in match.span()), len(line)]
    return [_unquoted(line[start:stop]) for start, stop in zip(cuts[::2], cuts[1::2], strict=True)]


class Table:
    def __init__(self, path: PathLike) -> None:
        with open(path, "rb") as file:
            self._lines = _lines(file.read())
        formats = ((number, _format_in(line)) for number, line in enumerate(self._lines, 1))
        self.format_number, self._format = next(((number, text) for number, text in formats if text), (0, ""))
        if not self._format:
            raise ValueError("it has no line like 'Format = Name, Type, Ra, Dec, I' that names its columns")
        bare = _GROUPED.sub("", self._format)
        self._separator = next((mark for mark in ",;\t" if mark in bare), _SPACES)
        columns = [cell.partition("=") for cell in _split(self._format, self._separator)]
        self.names = [name.strip() for name, _, _ in columns]
        self._defaults = {
            name.strip().lower(): _unquoted(default) for name, _, default in columns if _unquoted(default)
        }

    def rows(self) -> Iterator[Row]:
        keys = [name.lower() for name in self.names]
        for number, line in enumerate(self._lines, 1):
            if _format_in(line) not in (None, self._format):
                raise LineError(number, "a second format line differs from the first")
            if _format_in(line) or line.lstrip().startswith("#"):
                continue
            cells = _split(line.partition(" #")[0].rstrip(), self._separator)
            if not any(cells):
                continue
            if number < self.format_number:
                raise LineError(number, "only comments, which start with #, may come before the format line")
            if any(cells[len(keys) :]):
                raise LineError(number, f"it has {len(cells)} values, and the format line names {len(keys)}")
            yield Row(number, self._defaults | {key: cell for key, cell in zip(keys, cells, strict=False) if cell})
