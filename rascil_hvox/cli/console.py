"""What a run prints: its log and progress on standard output, and warnings on standard error."""

import logging
import sys
import time
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

from rascil_hvox.messages import log

from .keywords import as_options


@contextmanager
def console(quiet: bool, keywords: Collection[str]) -> Iterator[None]:
    """`keywords`: those that the running command has options for."""
    handler = logging.StreamHandler(sys.stdout)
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


class Ticker:
    """Reports progress now and then, so that a short run prints none."""

    def __init__(self, interval: float = 5.0) -> None:
        self._interval, self._start = interval, time.monotonic()
        self._last = self._start

    def __call__(self, stage: str, fraction: float) -> None:
        now = time.monotonic()
        if now - self._last >= self._interval * (1 + (now - self._start) / 300) and fraction < 1:
            log.info("%s: %.0f%% (%.0f s so far)", stage, 100 * fraction, now - self._start)
            self._last = now
