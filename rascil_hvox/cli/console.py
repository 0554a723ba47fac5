"""What a run prints: its log and progress on standard output, and warnings on standard error."""

import logging
import sys
import time
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from rascil_hvox.messages import log

from .keywords import as_options


class _Respelling(logging.Formatter):
    def __init__(self, keywords: Collection[str]) -> None:
        super().__init__()
        self._keywords = keywords

    def format(self, record: logging.LogRecord) -> str:
        return as_options(super().format(record), self._keywords)


@contextmanager
def console(quiet: bool, keywords: Collection[str]) -> Iterator[None]:
    """Print the log, and each warning once. `keywords` are those that the running command has options for."""
    handler = logging.StreamHandler(sys.stdout)
    handler.setFormatter(_Respelling(keywords))
    level = log.level
    shown = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"rascil-hvox: warning: {as_options(str(message), keywords)}", file=sys.stderr)

    log.addHandler(handler)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            warnings.filterwarnings("always", category=UserWarning, module="rascil_hvox")
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


# The time between reports grows by one interval in this many seconds, so that a long run's log stays short. Arbitrary.
_SLOWING_SECONDS = 300
_WATCHED_SHARE = 0.2  # Of the interval: the least time over which a rate is measured. Arbitrary.


class _Report(NamedTuple):
    stage: str
    fraction: float
    time: float  # by a clock that stands still while kernels compile


class Ticker:
    """Reports progress now and then, so that a short pass prints none, and a long one soon says how long it will be."""

    def __init__(self, interval: float = 5.0) -> None:
        from .compiler_clock import compiler_clock  # It imports Numba, which --help should not wait for.

        self._interval = interval
        self._compiler = compiler_clock()
        self._start = time.monotonic()
        self._last_printed = self._start
        self._first = self._last = _Report(stage="", fraction=0.0, time=self._start)  # of the current pass

    def __call__(self, stage: str, fraction: float) -> None:
        now = time.monotonic()
        report = _Report(stage, fraction, now - self._compiler.seconds(now))
        is_new_pass = stage != self._last.stage or self._last.fraction >= 1  # A series of images repeats a stage.
        # The rate is taken from the first step on, which leaves out planning, and the compiling that workers do.
        if is_new_pass or not self._first.fraction:
            self._first = report
        self._last = report
        is_due = now - self._last_printed >= self._interval * (1 + (now - self._start) / _SLOWING_SECONDS)
        if not is_due or not self._first.fraction < fraction < 1:
            return
        watched = report.time - self._first.time
        left = (1 - fraction) * watched / (fraction - self._first.fraction)
        if watched < _WATCHED_SHARE * self._interval or left < self._interval:
            return
        so_far = _duration(now - self._start)
        log.info(
            "%s: %.0f%%, about %s left in this pass (%s into the run)", stage, 100 * fraction, _duration(left), so_far
        )
        self._last_printed = now
