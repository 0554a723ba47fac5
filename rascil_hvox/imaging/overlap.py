"""Lets patches' transforms run while the next patch is prepared, which is work for a single thread."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context

from rascil_hvox.gridder import Team, limit_threads

_LONGEST_SECONDS = 2.0  # A longer job runs on the caller's thread, where Ctrl-C is heard. Arbitrary.

Job = Callable[[], None]


def _on_one_thread(job: Callable[[], Job]) -> Job:
    with limit_threads(1):
        return job()


class Overlap:
    """Jobs take effect one at a time and in order, so their sums repeat to the bit. All end when a `with` block does.

    Files, the user's beam and the user's callbacks stay on the caller's thread: a job must use none of them.
    """

    def __init__(self, threads: int) -> None:
        self._threads = Team(threads).threads  # A Dask worker may allow fewer than were planned for.
        self._helpers = ThreadPoolExecutor(self._threads, "hvox")
        self._in_turn: Future[None] | None = None
        self._side_by_side: deque[Future[Job]] = deque()

    def __enter__(self) -> "Overlap":
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        self._helpers.shutdown(cancel_futures=error is not None)
        if error is None:
            self._finish()

    def _finish(self, but_for: int = 0) -> None:
        """Wait for all jobs, but for the last few that run side by side."""
        if self._in_turn is not None:
            self._in_turn.result()
            self._in_turn = None
        while len(self._side_by_side) > but_for:
            ending = self._side_by_side.popleft().result()
            ending()

    def run(self, job: Job, seconds: float) -> None:
        """Run a job that may use every thread. `seconds` is its estimated work."""
        self._finish()
        if self._threads > 1 and seconds < _LONGEST_SECONDS:
            self._in_turn = self._helpers.submit(copy_context().run, job)  # The context holds any limit on threads.
        else:
            job()

    def run_side_by_side(self, job: Callable[[], Job]) -> None:
        """Run a job on one thread, beside others like it. It changes nothing, and returns the ending that does."""
        if self._threads == 1:
            ending = job()
            ending()
            return
        self._finish(but_for=self._threads)
        self._side_by_side.append(self._helpers.submit(copy_context().run, _on_one_thread, job))
