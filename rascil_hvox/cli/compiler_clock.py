"""How long this process has spent compiling kernels."""

import time
from functools import cache

from numba.core import event


class CompilerClock(event.Listener):
    """Times Numba's compiler, which works in one thread at a time, and calls itself."""

    def __init__(self) -> None:
        self._starts: list[float] = []
        self._seconds = 0.0

    def on_start(self, _: event.Event) -> None:
        self._starts.append(time.monotonic())

    def on_end(self, _: event.Event) -> None:
        if len(self._starts) == 1:
            self._seconds += time.monotonic() - self._starts[0]
        del self._starts[-1:]

    def seconds(self, now: float) -> float:
        """So far. Another thread may be compiling now."""
        return self._seconds + sum(now - start for start in self._starts[:1])


@cache
def compiler_clock() -> CompilerClock:
    clock = CompilerClock()
    event.register("numba:compile", clock)
    return clock
