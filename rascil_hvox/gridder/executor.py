"""Runs a plan's blocks on threads and sums their results."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import numpy as np

from rascil_hvox.compiled.scratch import Scratch
from rascil_hvox.progress import Progress

from .blocks import PADDING, Block
from .runs import Runs

Task = TypeVar("Task")
Result = TypeVar("Result")
_THREAD_SECONDS = 1e-3  # Less work than this is done before threads could start.
_thread_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)


@contextmanager
def limit_threads(limit: int | None) -> Iterator[None]:
    """Run on fewer threads than were planned for. The plan, and so every bit of the result, stays the same."""
    token = _thread_limit.set(limit)
    try:
        yield
    finally:
        _thread_limit.reset(token)


def ordered_map(function: Callable[[Task], Result], tasks: Iterable[Task], workers: int) -> Iterator[Result]:
    """`map` on threads, with at most two results a worker alive."""
    workers = min(workers, _thread_limit.get() or workers)
    if workers <= 1:
        yield from map(function, tasks)
        return
    pool, pending = ThreadPoolExecutor(workers, "hvox"), deque[Future[Result]]()
    try:
        for task in tasks:
            pending.append(pool.submit(function, task))
            if len(pending) == 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def peak_bytes(blocks: Sequence[Block], workers: int) -> int:
    if not blocks:
        return 0
    return min(workers, len(blocks)) * (max(b.scratch_bytes for b in blocks) + max(b.loose_bytes for b in blocks))


def _ends(block: Block, source: np.ndarray) -> list[tuple[Runs, int]]:
    """Where a block's input comes from and its result goes, and the number of reals in each."""
    ends = [(block.samples.runs, 2 * block.samples.size), (block.pixels, block.pixels.size)]
    return ends if np.iscomplexobj(source) else ends[::-1]


def execute(
    jobs: Sequence[tuple[Block, np.ndarray, float, np.ndarray]], workers: int, progress: Progress | None = None
) -> None:
    """For each (block, source, scale, target), add the block's transform of `source` to `target`.

    A complex source is inverted and a real one predicted; `scale` brings it to about 1. Results are added in the
    order given, so they do not depend on which thread finishes first.
    """
    if not jobs:
        return
    local, spare = threading.local(), list[np.ndarray]()  # Fresh pages for every result would slow the transform.
    scratch_bytes = max(job[0].scratch_bytes for job in jobs)
    result_bytes = max(
        (_ends(block, source)[1][1] + PADDING) * np.dtype(block.dtype).itemsize for block, source, _, _ in jobs
    )

    def run(task: tuple[Block, np.ndarray, float, np.ndarray]) -> np.ndarray | None:
        block, source, scale, result = task
        if not hasattr(local, "scratch"):
            local.scratch = Scratch(scratch_bytes)
        local.scratch.reset()
        runs, length = _ends(block, source)[0]
        values = local.scratch.empty(length + PADDING, block.dtype)
        runs.take(source, scale, values)
        values[length:] = 0
        if not (values[:1024].any() or values.any()):
            return None
        (block.invert if np.iscomplexobj(source) else block.predict)(values, local.scratch, result.view(block.dtype))
        return result

    tasks = ((*job[:3], spare.pop() if spare else np.empty(-(-result_bytes // 8))) for job in jobs)
    done, total = 0.0, sum(job[0].seconds for job in jobs)
    workers = min(workers, len(jobs)) if total > _THREAD_SECONDS else 1
    for (block, source, scale, target), result in zip(jobs, ordered_map(run, tasks, workers), strict=True):
        if result is not None:
            _ends(block, source)[1][0].add(result.view(block.dtype), 1 / scale, target)
            spare.append(result)
        done += block.seconds
        if progress:
            progress(done / total)
