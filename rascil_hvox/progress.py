"""How long jobs report their progress."""

from collections.abc import Callable

Progress = Callable[[float], None]  # Called with the fraction done.
StageProgress = Callable[[str, float], None]  # Called with the name of a stage, and the fraction of it done.


def share_of(progress: Progress | None, step: int, steps: int) -> Progress | None:
    """Progress within one of several equal steps."""
    if progress is None:
        return None
    return lambda fraction: progress((step + fraction) / steps)


def stage_of(progress: StageProgress | None, stage: str) -> Progress | None:
    if progress is None:
        return None
    return lambda fraction: progress(stage, fraction)


class Steps:
    """Progress through equal steps, each of which reports from 0 to 1."""

    def __init__(self) -> None:
        self.start(None, steps=1)

    def start(self, progress: Progress | None, steps: int) -> None:
        self._progress = progress
        self._steps = steps
        self._done = 0

    def __call__(self, fraction: float) -> None:
        if self._progress:
            self._progress(min((self._done + fraction) / self._steps, 1.0))

    def advance(self) -> None:
        self._done += 1
