"""Runs jobs on a team of threads.

A job is a generator of stages. A stage is a list of tasks that may run at once, and that all end before the next stage
is asked for. Several jobs run side by side while their memory fits, so that a thread which finds no task starts one.
"""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from rascil_hvox.compiled.scratch import Scratch, aligned
from rascil_hvox.compiled.simd import NATIVE_BYTES

Item = TypeVar("Item")
Result = TypeVar("Result")
Task = Callable[[], Any]
Stage = Sequence[Task]
Stages = Generator[Stage, None, None]


def _resume() -> None:
    """An empty task. The thread that takes it goes on with its job."""


# A job yields this before it adds to a shared result. Sums are then made in the jobs' order, and repeat to the bit.
IN_TURN: Stage = (_resume,)
_thread_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)


@contextmanager
def limit_threads(limit: int | None) -> Iterator[None]:
    """Run on fewer threads than were planned for. The plan, and so every bit of the result, stays the same."""
    token = _thread_limit.set(limit)
    try:
        yield
    finally:
        _thread_limit.reset(token)


class _SpareArenas:
    """Those of teams that have ended, up to some bytes in all."""

    def __init__(self, most_bytes: int) -> None:
        self._most_bytes = most_bytes
        self._arenas: list[np.ndarray] = []
        self._lock = threading.Lock()

    def take(self, nbytes: int) -> np.ndarray:
        """The latest, or a new one in its place if it is too small."""
        with self._lock:
            if self._arenas and len(self._arenas[-1]) >= nbytes:
                return self._arenas.pop()
            del self._arenas[-1:]
        return aligned(nbytes, np.uint8)

    def put(self, arena: np.ndarray) -> None:
        with self._lock:
            if 0 < len(arena) <= self._most_bytes - sum(map(len, self._arenas)):
                self._arenas.append(arena)


_SPARE_DIVISOR = 8  # Of the gridder's memory, what may lie idle between transforms. Arbitrary.
_NO_SPARES = _SpareArenas(most_bytes=0)
_spare_arenas: ContextVar[_SpareArenas] = ContextVar("spare_arenas", default=_NO_SPARES)


@contextmanager
def reusing_arenas(max_memory: int) -> Iterator[None]:
    """Let transforms pass their memory on. The system can take half a transform's time to supply fresh pages.

    A block within another shares its arenas.
    """
    outer = _spare_arenas.get()
    token = _spare_arenas.set(_SpareArenas(max_memory // _SPARE_DIVISOR) if outer is _NO_SPARES else outer)
    try:
        yield
    finally:
        _spare_arenas.reset(token)


def shared_out(function: Callable[[Item, Any], Any], items: Iterable[Item], workspaces: Sequence[Any]) -> Stage:
    """A stage with a task for each workspace. Each calls `function(item, workspace)` until no item is left."""
    queue = deque(items)

    def take_items(workspace: Any) -> None:
        while True:
            try:
                item = queue.popleft()
            except IndexError:
                return
            function(item, workspace)

    return [partial(take_items, workspace) for workspace in workspaces[: len(queue)]]


def even_ranges(count: int, parts: int) -> list[range]:
    """At most `parts` ranges that cover range(count), none of them empty."""
    parts = max(min(parts, count), 1)
    return [range(count * k // parts, count * (k + 1) // parts) for k in range(parts) if count]


class Job(NamedTuple):
    stages: Callable[[Scratch], Stages]
    nbytes: int = 0  # of the Scratch that it is given
    seconds: float = 0.0  # estimated, for reporting progress
    peers: object = None  # Jobs with the same peers, other than None, add to different places, and need no order.


@dataclass(eq=False)
class _Running:
    job: Job
    memory: range  # in the arena
    stages: Stages | None = None
    unfinished: int = 0  # tasks
    awaits_turn: bool = False


class _Schedule:
    """The state of one `Team.run`, which its threads share."""

    def __init__(self, jobs: Sequence[Job], arena: np.ndarray) -> None:
        self._waiting = deque(jobs)
        self._arena = arena
        self._running: list[_Running] = []  # in the order of the jobs
        self._ready: deque[tuple[_Running, Task]] = deque()
        self._changed = threading.Condition()
        self._stopped = False
        self.seconds_done = 0.0

    def stop(self) -> None:
        with self._changed:
            self._stopped = True
            self._changed.notify_all()

    def work(self, after_task: Callable[[], None] | None = None) -> None:
        try:
            while taken := self._take():
                running, task = taken
                task()
                with self._changed:
                    running.unfinished -= 1
                    was_last = running.unfinished == 0
                if was_last:
                    self._advance(running)
                if after_task:
                    after_task()
        except BaseException:
            self.stop()
            raise

    def _take(self) -> tuple[_Running, Task] | None:
        with self._changed:
            while not self._stopped and (self._running or self._waiting):
                if self._ready:
                    return self._ready.popleft()
                memory = self._free_memory(self._waiting[0].nbytes) if self._waiting else None
                if memory is not None:
                    running = _Running(self._waiting.popleft(), memory, unfinished=1)
                    self._running.append(running)
                    return running, _resume  # The job's first stage follows.
                self._changed.wait()
        return None

    def _free_memory(self, nbytes: int) -> range | None:
        """The lowest gap that is large enough, whose pages are the likeliest to have been used before."""
        start = 0
        for taken in sorted((running.memory for running in self._running), key=lambda memory: memory.start):
            if start + nbytes <= taken.start:
                break
            start = max(start, taken.stop + -taken.stop % NATIVE_BYTES)
        if nbytes and start + nbytes > len(self._arena):
            assert self._running, "a job is larger than the arena"
            return None
        return range(start, start + nbytes)

    def _has_turn(self, running: _Running) -> bool:
        peers = running.job.peers
        earlier = self._running[: self._running.index(running)]
        return all(peers is not None and other.job.peers is peers for other in earlier)

    def _advance(self, running: _Running) -> None:
        """Go on with a job on this thread, until it has tasks to share, must wait, or ends."""
        if running.stages is None:
            running.stages = running.job.stages(Scratch(self._arena[running.memory.start : running.memory.stop]))
        for stage in running.stages:
            if self._stopped:
                return
            if stage is IN_TURN:
                with self._changed:
                    running.awaits_turn = not self._has_turn(running)
                    if running.awaits_turn:
                        return
            elif len(stage) == 1:
                stage[0]()
            elif stage:
                with self._changed:
                    running.unfinished = len(stage)
                    self._ready.extend((running, task) for task in stage)
                    self._changed.notify(len(stage))
                return
        with self._changed:
            self._running.remove(running)
            self.seconds_done += running.job.seconds
            for other in self._running:
                if other.awaits_turn and self._has_turn(other):
                    other.awaits_turn = False
                    other.unfinished = 1
                    self._ready.appendleft((other, _resume))
            self._changed.notify_all()


class Team:
    """The calling thread and some helpers, which last as long as a `with` block."""

    def __init__(self, threads: int) -> None:
        self.threads = min(threads, _thread_limit.get() or threads)
        self._helpers = ThreadPoolExecutor(max(self.threads - 1, 1), "hvox")
        self._arena = np.empty(0, np.uint8)

    def __enter__(self) -> "Team":
        return self

    def __exit__(self, *_: object) -> None:
        self._helpers.shutdown()
        _spare_arenas.get().put(self._arena)
        self._arena = self._arena[:0].copy()

    def run(
        self, jobs: Sequence[Job], arena_bytes: int = 0, report: Callable[[float], None] | None = None, most: int = 0
    ) -> None:
        """`report` is called on this thread with the seconds done. At most `most` threads work, if it is not 0."""
        if len(self._arena) < arena_bytes:
            self._arena = _spare_arenas.get().take(arena_bytes)
        schedule = _Schedule(jobs, self._arena[:arena_bytes])
        helpers = []
        try:
            for _ in range(min(self.threads, most or self.threads) - 1):
                helpers.append(self._helpers.submit(schedule.work))
            schedule.work(report and (lambda: report(schedule.seconds_done)))
        finally:
            schedule.stop()
            wait(helpers)
        for helper in helpers:
            helper.result()

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        if self.threads == 1 or len(items) < 2:
            return [function(item) for item in items]
        results: list[Any] = [None] * len(items)

        def keep(number: int) -> None:
            results[number] = function(items[number])

        def stages(_: Scratch) -> Stages:
            yield [partial(keep, number) for number in range(len(items))]

        self.run([Job(stages)], most=len(items))
        return results

    def stream(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """The results, in any order. This thread makes the items, and works too when the helpers have enough."""
        pending: set[Future[Result]] = set()
        try:
            for item in items:
                done = {future for future in pending if future.done()}
                pending -= done
                yield from (future.result() for future in done)
                if len(pending) < 2 * (self.threads - 1):
                    pending.add(self._helpers.submit(function, item))
                else:
                    yield function(item)
            yield from (future.result() for future in pending)
        finally:
            wait([future for future in pending if not future.cancel()])
