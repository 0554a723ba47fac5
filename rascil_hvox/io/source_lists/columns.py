"""The format line of a source list: the names of its columns, their defaults, and what separates them."""

import re
from typing import NamedTuple

_NAMES = (
    "Name Type Patch Ra Dec I Q U V ReferenceFrequency SpectralIndex LogarithmicSI MajorAxis MinorAxis Orientation "
    "OrientationIsAbsolute RotationMeasure PolarizedFraction PolarizationAngle ReferenceWavelength RefType Category"
)
SPELLINGS = {name.lower(): name for name in _NAMES.split()}  # of the columns that a misspelling may be meant for
POSITIONS = {"ra", "rah", "rad", "ram", "ras", "dec", "dech", "decd", "decm", "decs"}
KNOWN = {*SPELLINGS, *POSITIONS, "dummy", "ishapelet", "qshapelet", "ushapelet", "vshapelet"}

_GROUPED = re.compile(r"""\[[^\]]*\]|(?:(?<![\w.])|(?<=fixed))(?:'[^']*'|"[^"]*")""", re.IGNORECASE)
# These match a format whose groups are hidden. `spaces` are the white space that is not its separator.
_DEFAULT = r"(?:[^\S\t]*=\s*(?P<fixed>(?i:fixed)\s*(?=_))?(?P<default>_+|[^\s,;]*))?"
_COLUMN = rf"(?P<name>(?:\w[\w:]*)?){_DEFAULT}[{{spaces}}]*(?P<mark>[^\w{{spaces}}]?)[{{spaces}}]*"


class Column(NamedTuple):
    name: str
    default: str
    is_fixed: bool  # Every row then has the default, and no cell for it.
    separator: str  # What follows its cell. A space stands for any run of white space.

    @property
    def key(self) -> str:
        return self.name.lower()


def hide_groups(text: str) -> str:
    """With underscores in place of each [...], '...' and "...", inside which nothing separates."""
    return _GROUPED.sub(lambda match: "_" * len(match[0]), text)


def unquoted(cell: str) -> str:
    cell = cell.strip()
    return cell[1:-1].strip() if len(cell) > 1 and cell[0] == cell[-1] and cell[0] in "'\"" else cell


def parse_format(text: str) -> list[Column]:
    """Any mark can separate two known columns. Elsewhere only the line's usual one does, so "I-apparent" is a name."""
    hidden = hide_groups(text)
    usual = next((mark for mark in ",;\t" if mark in hidden), None)
    spaces = r" \xa0" if usual == "\t" else r"\s"
    columns: list[Column] = []
    for match in re.finditer(_COLUMN.format(spaces=spaces), hidden):
        if not match[0]:
            continue
        column = Column(
            name=unquoted(text[slice(*match.span("name"))]),
            default=unquoted(text[slice(*match.span("default"))]),
            is_fixed=bool(match["fixed"]),
            separator=match["mark"] or " ",
        )
        usual = usual or column.separator
        if columns and columns[-1].separator != usual and not {columns[-1].key, column.key} <= KNOWN:
            start = columns.pop()
            column = column._replace(name=start.name + start.separator + column.name)
        columns.append(column)
    if columns:
        columns[-1] = columns[-1]._replace(separator=usual or " ")
    return columns
