"""Timing, and tables of results."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple


class Timed(NamedTuple):
    seconds: float
    result: Any


def timed(job: Callable[[], Any], seconds: float = 2.0) -> Timed:
    """The best of up to seven runs, for as long as they take less than `seconds` together."""
    times: list[float] = []
    while len(times) < 7 and sum(times) < seconds:
        result = None
        start = time.perf_counter()
        result = job()
        times.append(time.perf_counter() - start)
    return Timed(min(times), result)


def table_row(*cells: object) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def table_header(*columns: str) -> str:
    return table_row(*columns) + "\n" + table_row(*["---"] * len(columns))
