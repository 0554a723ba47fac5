"""A column that is being written carries a keyword, so that one which a killed run left is never taken for whole."""

from collections.abc import Iterable
from typing import Any

from .opening import open_parts

KEYWORD = "HVOX_UNFINISHED"  # Its value says which rows each unfinished write was for.
_BETWEEN = "; "


def marks_of(parts: Iterable[Any], column: str) -> set[str]:
    marked = [part for part in parts if column in part.colnames() and KEYWORD in part.colkeywordnames(column)]
    return {mark for part in marked for mark in part.getcolkeyword(column, KEYWORD).split(_BETWEEN)}


def set_marks(parts: Iterable[Any], column: str, marks: set[str]) -> None:
    for part in parts:
        if marks:
            part.putcolkeyword(column, KEYWORD, _BETWEEN.join(sorted(marks)))
        elif KEYWORD in part.colkeywordnames(column):
            part.removecolkeyword(column, KEYWORD)
        part.flush(recursive=False)


def refuse_unfinished(table: Any, column: str, name: str) -> None:
    with open_parts(table) as parts:
        marks = marks_of(parts, column)
    if marks:
        raise ValueError(
            f"column {column} of {name} is incomplete: a predict into {' and '.join(sorted(marks))} was killed, or is "
            f"still running. Run it again; or, if other software has since filled it, remove its keyword {KEYWORD}"
        )
