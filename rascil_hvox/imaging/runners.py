"""Two ways to make a pass over the parts: in this process, or on a Dask cluster."""

import logging
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeVar

from rascil_hvox.gridder import limit_threads
from rascil_hvox.io.atomic import uninterrupted
from rascil_hvox.io.visibilities.inputs import Input, Part
from rascil_hvox.progress import Progress, share_of

CHUNK_SAMPLES = 1 << 21  # The fewest samples in a part, unless the user says otherwise. Arbitrary.
Total = TypeVar("Total")  # What a pass returns: anything that adds.


@dataclass(eq=False)
class Store:
    """What passes keep of the parts for later passes, while there is room."""

    room: int  # bytes
    _kept: dict[int, tuple[Any, int]] = field(default_factory=dict)  # by the part's number: a value and its bytes

    def take(self, number: int) -> Any:
        """Remove and return what is kept of a part; None if nothing is."""
        value, nbytes = self._kept.pop(number, (None, 0))
        self.room += nbytes
        return value

    def put(self, number: int, value: Any, nbytes: int) -> None:
        """Keep it, if it fits."""
        if nbytes <= self.room:
            self.room -= nbytes
            self._kept[number] = value, nbytes


@dataclass(frozen=True)
class Task:
    """One part's share of a pass."""

    number: int
    part: Part
    progress: Progress | None = None
    store: Store = field(default_factory=lambda: Store(room=0))


class Cluster(NamedTuple):
    client: Any  # Dask's
    threads: int = 1  # that each task may use


class Runner(Protocol):
    def reduce(self, function: Callable[..., Total], *arguments: Any, progress: Progress | None) -> Total:
        """The sum of `function(context, task, *arguments)` over the parts."""


class SerialRunner:
    def __init__(self, context: object, parts: Sequence[Part], store_bytes: int) -> None:
        self._store = Store(room=store_bytes)
        self._context = context
        self._parts = parts

    def reduce(self, function: Callable[..., Total], *arguments: Any, progress: Progress | None) -> Total:
        total: Any = None
        for number, part in enumerate(self._parts):
            task = Task(number, part, share_of(progress, number, len(self._parts)), self._store)
            sums = function(self._context, task, *arguments)
            total = sums if total is None else total + sums
            del sums  # Its images would otherwise stay while the next part makes its own.
            if progress:
                progress((number + 1) / len(self._parts))
        return total


class _Parcel:
    """Dask would otherwise search dataclasses and containers for keys and futures."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def open(self) -> Any:
        return self.content


def _run_on_worker(
    function: Callable[..., Total], context: object, task: Task, arguments: tuple[Any, ...], threads: int
) -> Total:
    with limit_threads(threads):
        return function(context, task, *arguments)


class DaskRunner:
    """Each worker reads its own rows; only sums come back."""

    def __init__(self, context: object, parts: Sequence[Part], cluster: Cluster) -> None:
        self.client, self.threads = cluster
        self.context = self._send(context)
        self.tasks = [self._send(Task(number, part)) for number, part in enumerate(parts)]

    def _send(self, value: Any) -> Any:
        """As a task, not by `scatter`, so that the scheduler can make it again when a worker is lost."""
        return self.client.submit(_Parcel.open, _Parcel(value), pure=False)

    def reduce(self, function: Callable[..., Total], *arguments: Any, progress: Progress | None) -> Total:
        from distributed import as_completed

        shared = self._send(arguments)
        level = [
            self.client.submit(_run_on_worker, function, self.context, task, shared, self.threads, pure=False)
            for task in self.tasks
        ]
        leaves = as_completed(level)
        # The results are added in pairs, up a tree. Higher sums run first, so that partial images do not pile up.
        priority = 0
        while len(level) > 1:
            priority += 1
            pairs = zip(level[::2], level[1::2], strict=False)
            odd_one = level[-1:] if len(level) % 2 else []
            level = [self.client.submit(operator.add, *pair, pure=False, priority=priority) for pair in pairs] + odd_one
        for done, leaf in enumerate(leaves, 1):
            if leaf.status == "error":
                leaf.result()  # Raises the worker's error, without waiting for the other parts.
            if progress:
                progress(done / len(self.tasks))
        return level[0].result()


def parts_of(inputs: Sequence[Input], samples: int) -> list[Part]:
    """Of about `samples` samples each."""
    parts = [part for each in inputs for part in each.parts(samples)]
    if not parts:
        raise ValueError("there is nothing to image: the inputs have no rows")
    return parts


def make_runner(context: object, parts: Sequence[Part], cluster: Cluster | None, store_bytes: int = 0) -> Runner:
    """Every pass is given `context` as its first argument. Without a cluster, passes may keep `store_bytes`."""
    return SerialRunner(context, parts, store_bytes) if cluster is None else DaskRunner(context, parts, cluster)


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
        yield client
