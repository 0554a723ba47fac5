"""Two ways to make a pass over the parts: in this process, or on a Dask cluster."""

import operator
import sys
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, TypeVar

from rascil_hvox.gridder import limit_threads
from rascil_hvox.io.visibilities.inputs import Input, Part
from rascil_hvox.messages import log, warn
from rascil_hvox.progress import Progress, share_of

from .cluster import release, results_of
from .store import Keeping, Store
from .worker_store import Holding, Homes, Tenancy
from .worker_warnings import HeldWarning, holding_warnings

CHUNK_SAMPLES = 1 << 21  # The fewest samples in a part, unless the user says otherwise. Arbitrary.
_MOST_SAMPLES = 1 << 62  # In a part. No input has more, and NumPy's integers hold it.
Total = TypeVar("Total")  # What a pass returns: anything that adds.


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
        """The sum of `function(context, task, *arguments)` over the parts. The arguments must not change."""

    def close(self) -> None:
        """Free what is kept of the parts. A runner that is merely forgotten frees it too."""


class SerialRunner:
    def __init__(self, context: object, parts: Sequence[Part], keeping: Keeping | None) -> None:
        self._store = Store(room=0) if keeping is None else Store(keeping.room(), keeping.spills)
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

    def close(self) -> None:
        self._store.close()


class _Parcel:
    """Dask would otherwise search dataclasses and containers for keys and futures."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def open(self) -> Any:
        return self.content


@dataclass(frozen=True, eq=False)
class _PartReport:
    """What the client hears of one part."""

    number: int
    warnings: Sequence[HeldWarning]
    notices: Sequence[str] = ()  # of its worker's store, for the log
    home: str | None = None  # the address of the worker that keeps the part, if any does
    holding: Holding | None = None  # It keeps that worker's store alive until the client has settled it.


@dataclass(frozen=True, eq=False)
class _Outcome:
    """Of one part or of several."""

    total: Any
    report: _PartReport | None = None

    def __add__(self, other: "_Outcome") -> "_Outcome":
        """Without the reports, which are fetched part by part."""
        return _Outcome(self.total + other.total)

    def __sizeof__(self) -> int:
        """Dask schedules and spills by this."""
        return sys.getsizeof(self.total)


class _Setting(NamedTuple):
    """What all the tasks of a run share."""

    context: object
    threads: int
    tenancy: Tenancy | None  # None if nothing is kept


def _run_on_worker(
    function: Callable[..., Any], setting: _Setting, number: int, part: Part, _after: object, *arguments: Any
) -> _Outcome:
    holding = None if setting.tenancy is None else setting.tenancy.holding(setting.context)
    context = setting.context if holding is None else holding.context
    task = Task(number, part) if holding is None else Task(number, part, store=holding.store)
    try:
        with limit_threads(setting.threads), holding_warnings() as held:
            total = function(context, task, *arguments)
        report = _PartReport(number, warnings=held)
        if holding is not None:
            home = holding.address if number in holding.store else None
            report = replace(report, notices=list(holding.notices), home=home, holding=holding)
        return _Outcome(total, report)
    finally:
        del holding  # An error's traceback must not keep the store alive.


def _report_of(outcome: _Outcome) -> _PartReport | None:
    return outcome.report


class DaskRunner:
    """Each worker reads its own rows, and may keep them; only sums and reports come back."""

    def __init__(self, context: object, parts: Sequence[Part], cluster: Cluster, keeping: Keeping | None) -> None:
        self.client = cluster.client
        self._homes = Homes(self.client, keeping or Keeping())
        tenancy = None if keeping is None else self._homes.tenancy
        self._setting = self._send(_Setting(context, cluster.threads, tenancy))
        self._parts = [self._send(part) for part in parts]
        self._sent: dict[int, tuple[Any, Any]] = {}  # the last pass's arguments with their futures, by their ids
        self._given: set[HeldWarning] = set()
        self._has_told = False

    def _send(self, value: Any) -> Any:
        """As a task, not by `scatter`, so that the scheduler can make it again when a worker is lost."""
        return self.client.submit(_Parcel.open, _Parcel(value), pure=False)

    def _send_once(self, arguments: Sequence[Any]) -> list[Any]:
        """The very objects that the last pass was given are not sent again. Imaging weights are large."""
        self._sent = {id(each): self._sent.get(id(each)) or (each, self._send(each)) for each in arguments}
        return [self._sent[id(each)][1] for each in arguments]

    def _sum(self, level: list[Any]) -> Any:
        """The outcomes are added in pairs, up a tree. Higher sums run first, so that partial images do not pile up."""
        priority = 0
        while len(level) > 1:
            priority += 1
            pairs = zip(level[::2], level[1::2], strict=False)
            odd_one = level[-1:] if len(level) % 2 else []
            level = [self.client.submit(operator.add, *pair, pure=False, priority=priority) for pair in pairs] + odd_one
        return level[0]

    def _pass_on(self, report: _PartReport) -> None:
        """Every part and every pass may give the same warning, and every worker a like notice."""
        for warning in report.warnings:
            if warning not in self._given:
                self._given.add(warning)
                warn(warning.message, warning.category)
        if report.notices and not self._has_told:
            self._has_told = True
            log.info("on a worker, %s", report.notices[0])

    def _submit(self, function: Callable[..., Any], arguments: Sequence[Any]) -> list[Any]:
        """The futures of each part's report, and last that of the sum."""
        shared = self._send_once(arguments)
        placings = self._homes.placings(len(self._parts))
        outcomes = []
        reports: list[Any] = []
        for number, part in enumerate(self._parts):
            address, after = placings.get(number, (None, None))
            where = {} if address is None else {"workers": [address], "allow_other_workers": True}
            # A task is not given the report itself: if it failed, its traceback would keep that store alive.
            turn = None if after is None else self.client.submit(bool, reports[after], pure=False, priority=1)
            given = function, self._setting, number, part, turn, *shared
            outcomes.append(self.client.submit(_run_on_worker, *given, pure=False, **where))
            reports.append(self.client.submit(_report_of, outcomes[-1], pure=False, priority=1))
        return [*reports, self._sum(outcomes)]  # Workers keep an outcome for as long as its future is held.

    def reduce(self, function: Callable[..., Total], *arguments: Any, progress: Progress | None) -> Total:
        futures = self._submit(function, arguments)
        homes = {}
        try:
            # Each part's warnings come back as soon as it is done, and so does its error.
            with closing(results_of(self.client, futures[:-1])) as arriving:
                for done, report in enumerate(arriving, 1):
                    self._pass_on(report)
                    if report.home is not None:
                        homes[report.number] = report.home
                    if progress:
                        progress(done / len(self._parts))
            (outcome,) = results_of(self.client, futures[-1:])
            self._homes.settle(homes)
        finally:
            release(futures)
        return outcome.total

    def close(self) -> None:
        self._homes.close()
        self._sent.clear()


def parts_of(inputs: Sequence[Input], samples: int) -> list[Part]:
    """Of about `samples` samples each."""
    parts = [part for each in inputs for part in each.parts(min(samples, _MOST_SAMPLES))]
    if not parts:
        raise ValueError("there is nothing to image: the inputs have no rows")
    return parts


def make_runner(
    context: object, parts: Sequence[Part], cluster: Cluster | None, keeping: Keeping | None = None
) -> Runner:
    """Every pass is given `context` as its first argument. Without `keeping`, passes keep nothing."""
    return SerialRunner(context, parts, keeping) if cluster is None else DaskRunner(context, parts, cluster, keeping)
