"""Two ways to make a pass over the parts: in this process, or on a Dask cluster."""

import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from rascil_hvox.gridder import limit_threads
from rascil_hvox.io.atomic import uninterrupted
from rascil_hvox.progress import Progress

from .inputs import Part
from .passes import Task, Totals, share_of

Pass = Callable[..., Totals]


class SerialRunner:
    def __init__(self, context: object, parts: Sequence[Part]) -> None:
        self.context, self.parts = context, parts

    def reduce(self, function: Pass, *arguments: Any, progress: Progress | None) -> Totals:
        totals = Totals()
        for k, part in enumerate(self.parts):
            totals = totals + function(self.context, Task(k, part, share_of(progress, k, len(self.parts))), *arguments)
            if progress:
                progress((k + 1) / len(self.parts))
        return totals


class _Parcel:
    """Dask would otherwise search dataclasses and containers for keys and futures."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def open(self) -> Any:
        return self.content


def _run_on_worker(function: Pass, context: object, task: Task, arguments: tuple[Any, ...], threads: int) -> Totals:
    with limit_threads(threads):
        return function(context, task, *arguments)


class DaskRunner:
    """Each worker reads its own rows; only sums come back."""

    def __init__(self, context: object, parts: Sequence[Part], client: Any, threads: int) -> None:
        self.client, self.threads = client, threads
        self.context, self.tasks = self._send(context), [self._send(Task(k, part)) for k, part in enumerate(parts)]

    def _send(self, value: Any) -> Any:
        """As a task, not by `scatter`, so that the scheduler can make it again when a worker is lost."""
        return self.client.submit(_Parcel.open, _Parcel(value), pure=False)

    def reduce(self, function: Pass, *arguments: Any, progress: Progress | None) -> Totals:
        from distributed import as_completed

        shared = self._send(arguments)
        level = [
            self.client.submit(_run_on_worker, function, self.context, task, shared, self.threads, pure=False)
            for task in self.tasks
        ]
        leaves, priority = as_completed(level), 0
        while len(level) > 1:  # Sums go first, so that partial images do not pile up on the workers.
            priority += 1
            pairs = zip(level[::2], level[1::2], strict=False)
            level = [self.client.submit(operator.add, *pair, pure=False, priority=priority) for pair in pairs] + level[
                len(level) & ~1 :
            ]
        for done, leaf in enumerate(leaves, 1):
            if leaf.status == "error":
                leaf.result()
            if progress:
                progress(done / len(self.tasks))
        return level[0].result()


def make_runner(
    context: object, parts: Sequence[Part], client: Any, threads: int | None = None
) -> SerialRunner | DaskRunner:
    """Its `reduce(function, *arguments)` sums `function(context, task, *arguments)` over the parts."""
    return SerialRunner(context, parts) if client is None else DaskRunner(context, parts, client, threads or 1)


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
            '--scheduler and --workers need Dask: in this environment, pip install "dask[distributed]"'
        ) from None
    if scheduler is not None:
        with Client(scheduler, timeout=10) as client:
            yield client
        return
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with ExitStack() as stack:
        with uninterrupted():  # A cluster that is half started cannot be closed.
            cluster = stack.enter_context(
                LocalCluster(n_workers=workers, threads_per_worker=1, silence_logs=50, **local)
            )
            client = stack.enter_context(Client(cluster))
        yield client
