"""A run's store on each Dask worker, and the sending of later passes to the worker that has the part.

A store lives only while Dask holds a result that refers to it. So it goes when the run lets go of its futures, when the
client is killed, or when Dask needs the memory. No task depends on a store: one that finds nothing reads its part.
"""

import math
import threading
import time
import uuid
import weakref
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

from rascil_hvox import machine

from .cluster import release
from .store import Keeping, Store

# A worker with more than this times its share of the parts may lose some to idle workers. Arbitrary.
_MOST_SHARE = 1.25
_CLAIM_SECONDS = 5.0  # The longest wait for a worker that is paused, lost, or busy with other work. Arbitrary.
_POLL_SECONDS = 0.002  # Arbitrary.


class Holding:
    """What a worker has of one run. It stays there: sent away, or spilled by Dask, it becomes None."""

    def __init__(self, worker: Any, context: object, keeping: Keeping) -> None:
        default = machine.default_memory() * worker.state.nthreads  # All of its threads share the store.
        self.address: str = worker.address
        self.context = context  # The kept values refer to this copy. Dask may drop it between passes, and send another.
        self.notices: list[str] = []
        room = min(keeping.room(default), default)
        self.store = Store(room, keeping.spills, worker.local_directory, tell=self.notices.append)
        weakref.finalize(self, self.store.close)

    def __sizeof__(self) -> int:
        """Dask schedules and spills by this."""
        return self.store.nbytes

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(None), ()


# By run and by the worker's address, since several workers may be threads of one process.
_holdings: "weakref.WeakValueDictionary[tuple[str, str], Holding]" = weakref.WeakValueDictionary()
_lock = threading.Lock()


def _this_worker() -> Any:
    from distributed import get_worker

    return get_worker()


class Tenancy(NamedTuple):
    """What a task needs to find its run's store."""

    run: str
    keeping: Keeping

    def holding(self, context: object) -> Holding:
        """That of the worker which calls this."""
        worker = _this_worker()
        with _lock:
            holding = _holdings.get((self.run, worker.address))
            if holding is None:
                holding = _holdings[self.run, worker.address] = Holding(worker, context, self.keeping)
        return holding


def _claim(run: str, numbers: frozenset[int]) -> Holding | None:
    """A task that is cheap to run again, and whose result keeps a worker's store alive."""
    holding = _holdings.get((run, _this_worker().address))
    if holding is not None:
        holding.store.keep_only(numbers)  # The others have moved to other workers.
    return holding


class Placing(NamedTuple):
    """Where a part's task is to run."""

    address: str
    after: int | None  # the part that it waits for


class Homes:
    """Which worker has each part of a run."""

    def __init__(self, client: Any, keeping: Keeping) -> None:
        self.tenancy = Tenancy(uuid.uuid4().hex, keeping)
        self._client = client
        self._parts: dict[str, list[int]] = {}  # by the worker's address
        self._claims: list[Any] = []

    def placings(self, part_count: int) -> dict[int, Placing]:
        """Of the parts that some worker still has.

        Dask gives an idle worker the tasks that queue at a busy one, which would cost a read at the end of most passes.
        So a worker's tasks wait for each other, in one line for each thread, unless it has more than its share.
        """
        threads = self._client.nthreads() if self._parts else {}
        placings = {}
        for address in self._parts.keys() & threads:
            numbers = self._parts[address]
            lines = threads[address]
            share = part_count * lines / sum(threads.values())
            waits = len(numbers) <= max(math.ceil(share), _MOST_SHARE * share)
            for turn, number in enumerate(numbers):
                placings[number] = Placing(address, after=numbers[turn - lines] if waits and turn >= lines else None)
        return placings

    def settle(self, addresses: Mapping[int, str]) -> None:
        """Keep the parts where a pass has left them. Until this returns, that pass's results must hold the stores."""
        self._parts = defaultdict(list)
        for number, address in sorted(addresses.items()):
            self._parts[address].append(number)
        claims = [
            # No other worker may run it, as an idle one would: that has another store.
            self._client.submit(_claim, self.tenancy.run, frozenset(self._parts[each]), workers=[each], pure=False)
            for each in self._parts.keys() & (self._client.nthreads() if addresses else ())
        ]
        earlier = self._claims
        self._claims = earlier + claims
        deadline = time.monotonic() + _CLAIM_SECONDS
        while not all(claim.done() for claim in claims):
            if time.monotonic() > deadline:
                return
            time.sleep(_POLL_SECONDS)
        self._claims = claims
        release(earlier)

    def close(self) -> None:
        release(self._claims)
        self._parts = {}
