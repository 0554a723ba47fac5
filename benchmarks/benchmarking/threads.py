"""What a plan for 64 threads costs, measured on a machine that has few.

Work is the processor time of a call, with as many threads really started as were planned for; memory is its peak
resident. The serial share is timed on one thread: it is all of a call but the tasks that the plan hands out side by
side, and so includes planning, the Python between stages, and every stage that has a single task.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import rascil_hvox as hvox
from rascil_hvox.gridder import limit_threads
from rascil_hvox.gridder.team import IN_TURN, Job, Stage, Stages, Task, Team

from .layouts import Arrays
from .observations import OBSERVATIONS
from .process import in_new_process, working_bytes
from .timing import table_header, table_row

MANY = 64


class _SharedSeconds:
    """Stands in for `Team.run` and `Team.map`, and sums the time of work that other threads could have done."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._run = Team.run

    def _timed(self, task: Task) -> Any:
        start = time.perf_counter()
        result = task()
        self.seconds += time.perf_counter() - start
        return result

    def _stages(self, job: Job, scratch: Any) -> Stages:
        stage: Stage
        for stage in job.stages(scratch):
            yield stage if stage is IN_TURN or len(stage) < 2 else [partial(self._timed, task) for task in stage]

    def run(self, team: Team, jobs: Sequence[Job], *args: Any, **kwargs: Any) -> None:
        self._run(team, [job._replace(stages=partial(self._stages, job)) for job in jobs], *args, **kwargs)

    def map(self, _: Team, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        if len(items) < 2:
            return [function(item) for item in items]
        return [self._timed(partial(function, item)) for item in items]


def _serial_share(job: Callable[[], Any]) -> float:
    shared = _SharedSeconds()
    methods: dict[str, Any] = {
        name: lambda *args, name=name, **kwargs: getattr(shared, name)(*args, **kwargs) for name in ("run", "map")
    }
    with mock.patch.multiple(Team, **methods), limit_threads(1):
        start = time.perf_counter()
        job()
        return 1 - shared.seconds / (time.perf_counter() - start)


def _processor_seconds(job: Callable[[], Any]) -> float:
    """The least of two runs in a row. Pages that a virtual machine has not used of late cost it far more."""
    seconds = []
    for _ in range(2):
        start = time.process_time()
        job()
        seconds.append(time.process_time() - start)
    return min(seconds)


class Scaling(NamedTuple):
    work: float  # on many threads, over that on few
    megabytes: tuple[float, float]  # on few, and on many
    serial: float


def _measure(arrays: Arrays, name: str, few: int) -> list[Scaling]:
    problem = OBSERVATIONS[name](arrays)
    vis = problem.noise()
    image = hvox.vis2dirty(problem.uvw, vis, problem.sky, epsilon=1e-4, **problem.options(few))
    results = []
    for function, values in (hvox.vis2dirty, vis), (hvox.dirty2vis, image):
        on_few, on_many = (
            partial(function, problem.uvw, values, problem.sky, epsilon=1e-4, **problem.options(threads))
            for threads in (few, MANY)
        )
        on_few()
        scaling = Scaling(
            work=float(np.median([_processor_seconds(on_many) / _processor_seconds(on_few) for _ in range(3)])),
            megabytes=(working_bytes(on_few) / 1e6, working_bytes(on_many) / 1e6),
            serial=float(np.median([_serial_share(on_many) for _ in range(3)])),
        )
        results.append(scaling)
    return results


def many_threads(arrays: Arrays, threads: int) -> Iterator[str]:
    yield table_header(
        "invert, predict", f"work, {MANY} threads over {threads}", f"MB on {threads}", f"MB on {MANY}", "serial"
    )
    for name in OBSERVATIONS:
        results = in_new_process(_measure, arrays, name, threads)
        yield table_row(
            name,
            ", ".join(f"{result.work:.2f}" for result in results),
            *(", ".join(f"{result.megabytes[k]:.0f}" for result in results) for k in (0, 1)),
            ", ".join(f"{result.serial:.1%}" for result in results),
        )
