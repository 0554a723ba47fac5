"""Reaches a Dask cluster, and waits for its results."""

import asyncio
import logging
import queue
import time
from collections.abc import Generator, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from typing import Any

from rascil_hvox import machine
from rascil_hvox.io.atomic import uninterrupted
from rascil_hvox.messages import log, warn

_PATIENCE = 2.0  # Seconds without a result, after which the scheduler is asked for its workers. Arbitrary.
_WORKER_BYTES = 30 * 10**6  # Below what any worker takes for itself. Measured: 44 MB for one that has run no task.


def _check_room_for(workers: int) -> None:
    if workers * _WORKER_BYTES > machine.shared_memory():
        raise MemoryError(
            f"workers={workers} is more processes than fit in the {machine.format_bytes(machine.shared_memory())} of "
            f"memory that this job may use: it has {machine.usable_cores()} core(s)"
        )


@contextmanager
def dask_client(scheduler: str | None, workers: int | None) -> Iterator[Any]:
    """A client of a running scheduler, or of a new local cluster bound to loopback; None if neither is asked for."""
    if scheduler is None and workers is None:
        yield None
        return
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise ImportError(
            'scheduler= and workers= need Dask: in this environment, pip install "dask[distributed]"'
        ) from None
    if scheduler is not None:
        with Client(scheduler, timeout=10) as client:
            yield client
        return
    assert workers is not None
    _check_room_for(workers)
    # Without an address of its own, a worker's web server listens on every interface in older releases of Dask.
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with ExitStack() as stack:
        with uninterrupted():  # A cluster that is half started cannot be closed.
            cluster = stack.enter_context(
                LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    silence_logs=logging.CRITICAL,
                    scheduler_kwargs={"dashboard": False},
                    **local,
                )
            )
            client = stack.enter_context(Client(cluster))
        client.run(log.setLevel, logging.WARNING)  # Or each worker would say that it is compiling.
        yield client


def _next_arrival(client: Any, arrivals: "queue.SimpleQueue[Future[Any]]") -> Future[Any]:
    """Dask holds tasks for ever while it has no workers. That is said, but they may yet come from a batch queue."""
    has_workers = True
    while True:
        try:
            return arrivals.get(timeout=_PATIENCE)
        except queue.Empty:
            had_workers, has_workers = has_workers, bool(client.nthreads())
        if had_workers and not has_workers:
            address = client.scheduler.address
            # Without the time, a second loss would be taken for a repeat of the first warning, and not be shown.
            warn(
                f"the Dask scheduler at {address} has no workers at {time.strftime('%H:%M:%S')}, so the run waits. "
                f"If none is on its way, start one with: dask worker {address}"
            )
        elif has_workers and not had_workers:
            log.info("a worker has joined")


async def _fetched(client: Any, future: Any) -> Any:
    return await client.gather(future, asynchronous=True)


def results_of(client: Any, futures: list[Any]) -> Generator[Any, None, None]:
    """In the order of their arrival. A task's error is raised when it arrives.

    They are fetched on the client's own thread: a worker may be lost at any step, and this thread must notice.
    """
    arrivals: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
    loop = client.loop.asyncio_loop
    pending = {asyncio.run_coroutine_threadsafe(_fetched(client, future), loop): future for future in futures}
    del futures  # Dask would make a lost result again, though it has been fetched.
    try:
        for fetch in pending:
            fetch.add_done_callback(arrivals.put)
        while pending:
            fetch = _next_arrival(client, arrivals)
            del pending[fetch]
            yield fetch.result()
    finally:
        for future in pending.values():  # This ends its fetch quietly. Cancelling the fetch would print tracebacks.
            future.release()


def release(futures: list[Any]) -> None:
    """Let the workers drop these results now, though a traceback may refer to the futures. The list is emptied."""
    while futures:
        futures.pop().release()
