"""Two ways to make a pass over the parts: in this process, or on a Dask cluster."""

import operator
import sys
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeVar

from rascil_hvox.gridder import limit_threads
from rascil_hvox.io.visibilities.inputs import Input, Part
from rascil_hvox.messages import warn
from rascil_hvox.progress import Progress, share_of

from .cluster import results_of
from .worker_warnings import HeldWarning, holding_warnings

CHUNK_SAMPLES = 1 << 21  # The fewest samples in a part, unless the user says otherwise. Arbitrary.
_MOST_SAMPLES = 1 << 62  # In a part. No input has more, and NumPy's integers hold it.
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


@dataclass(frozen=True, eq=False)
class _Outcome:
    """Of one part or of several."""

    total: Any
    warnings: Sequence[HeldWarning] = ()

    def __add__(self, other: "_Outcome") -> "_Outcome":
        """Without the warnings, which are fetched part by part."""
        return _Outcome(self.total + other.total)

    def __sizeof__(self) -> int:
        """Dask schedules and spills by this."""
        return sys.getsizeof(self.total)


def _run_on_worker(
    function: Callable[..., Any], context: object, task: Task, arguments: tuple[Any, ...], threads: int
) -> _Outcome:
    with limit_threads(threads), holding_warnings() as held:
        return _Outcome(function(context, task, *arguments), warnings=held)


def _warnings_of(outcome: _Outcome) -> Sequence[HeldWarning]:
    return outcome.warnings


class DaskRunner:
    """Each worker reads its own rows; only sums and warnings come back."""

    def __init__(self, context: object, parts: Sequence[Part], cluster: Cluster) -> None:
        self.client, self.threads = cluster
        self.context = self._send(context)
        self.tasks = [self._send(Task(number, part)) for number, part in enumerate(parts)]
        self._given: set[HeldWarning] = set()

    def _send(self, value: Any) -> Any:
        """As a task, not by `scatter`, so that the scheduler can make it again when a worker is lost."""
        return self.client.submit(_Parcel.open, _Parcel(value), pure=False)

    def _sum(self, level: list[Any]) -> Any:
        """The outcomes are added in pairs, up a tree. Higher sums run first, so that partial images do not pile up."""
        priority = 0
        while len(level) > 1:
            priority += 1
            pairs = zip(level[::2], level[1::2], strict=False)
            odd_one = level[-1:] if len(level) % 2 else []
            level = [self.client.submit(operator.add, *pair, pure=False, priority=priority) for pair in pairs] + odd_one
        return level[0]

    def _pass_on(self, warnings: Sequence[HeldWarning]) -> None:
        """Every part and every pass may give the same warning."""
        for warning in warnings:
            if warning not in self._given:
                self._given.add(warning)
                warn(warning.message, warning.category)

    def reduce(self, function: Callable[..., Total], *arguments: Any, progress: Progress | None) -> Total:
        shared = self._send(arguments)
        outcomes = [
            self.client.submit(_run_on_worker, function, self.context, task, shared, self.threads, pure=False)
            for task in self.tasks
        ]
        # Each part's warnings come back as soon as it is done, and so does its error.
        arriving = results_of(self.client, self.client.map(_warnings_of, outcomes, pure=False, priority=1))
        summed = self._sum(outcomes)
        del outcomes  # Workers keep a result for as long as its future is held.
        with closing(arriving):
            for done, warnings in enumerate(arriving, 1):
                self._pass_on(warnings)
                if progress:
                    progress(done / len(self.tasks))
        (outcome,) = results_of(self.client, [summed])
        return outcome.total


def parts_of(inputs: Sequence[Input], samples: int) -> list[Part]:
    """Of about `samples` samples each."""
    parts = [part for each in inputs for part in each.parts(min(samples, _MOST_SAMPLES))]
    if not parts:
        raise ValueError("there is nothing to image: the inputs have no rows")
    return parts


def make_runner(context: object, parts: Sequence[Part], cluster: Cluster | None, store_bytes: int = 0) -> Runner:
    """Every pass is given `context` as its first argument. Without a cluster, passes may keep `store_bytes`."""
    return SerialRunner(context, parts, store_bytes) if cluster is None else DaskRunner(context, parts, cluster)
