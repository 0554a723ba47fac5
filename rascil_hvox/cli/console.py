"""What a run prints: its log and progress on standard output, and warnings on standard error."""

import logging
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

log = logging.getLogger("rascil_hvox")


@contextmanager
def console(quiet: bool) -> Iterator[None]:
    handler, level, shown = logging.StreamHandler(sys.stdout), log.level, set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"rascil-hvox: warning: {message}", file=sys.stderr)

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
