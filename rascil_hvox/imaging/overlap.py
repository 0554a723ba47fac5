"""Lets one patch's transforms run while the next patch is prepared, which is work for a single thread."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context

_LONGEST_SECONDS = 2.0  # A longer job runs on the caller's thread, where Ctrl-C is heard. Arbitrary.


class Overlap:
    """Runs jobs one at a time and in order, so their sums repeat to the bit. All have ended when a `with` block does.

    Files, the user's beam and the user's callbacks stay on the caller's thread: a job must use none of them.
    """

    def __init__(self, threads: int) -> None:
        self._may_overlap = threads > 1
        self._helper = ThreadPoolExecutor(1, "hvox")
        self._running: Future[None] | None = None

    def __enter__(self) -> "Overlap":
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        self._helper.shutdown()
        if error is None:
            self._finish()

    def _finish(self) -> None:
        if self._running is not None:
            self._running.result()
            self._running = None

    def run(self, job: Callable[[], None], seconds: float) -> None:
        """`seconds` is the job's estimated work."""
        self._finish()
        if self._may_overlap and seconds < _LONGEST_SECONDS:
            self._running = self._helper.submit(copy_context().run, job)  # The context holds any limit on threads.
        else:
            job()
