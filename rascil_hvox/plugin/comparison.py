"""Runs ng and hvox side by side. Each process records its calls in a file of its own."""

import contextlib
import json
import math
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_has_run: set[str] = set()


class Comparison(NamedTuple):
    function: str
    ng_seconds: float
    hvox_seconds: float
    difference: float  # relative l2; NaN if hvox failed
    failure: str | None
    test: str  # empty on a Dask worker


def _arrays(result: Any) -> list[np.ndarray]:
    if isinstance(result, tuple):
        image, sumwt = result
        return [image["pixels"].values, sumwt]
    return [result["vis"].values]


def _difference(ours: np.ndarray, theirs: np.ndarray) -> float:
    """Infinite if only one of them is zero, or has a NaN."""
    if np.array_equal(ours, theirs, equal_nan=True):
        return 0.0
    size = float(np.linalg.norm(theirs))
    difference = float(np.linalg.norm(ours - theirs)) / size if size else math.inf
    return math.inf if math.isnan(difference) else difference


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = call()
    return result, time.perf_counter() - start


def compare(function: str, on_ng: Callable[[], Any], on_hvox: Callable[[], Any], folder: str) -> Any:
    """Returns ng's result, or raises its error, so that the caller goes on as it would have."""
    theirs, ng_seconds = _timed(on_ng)
    failure = None
    try:
        if function not in _has_run:  # The first call loads or compiles the kernels.
            on_hvox()
            _has_run.add(function)
        ours, hvox_seconds = _timed(on_hvox)
        difference = max(map(_difference, _arrays(ours), _arrays(theirs)))
    except Exception as error:
        failure = f"{type(error).__name__}: {error}"
        hvox_seconds = difference = math.nan
    test = os.environ.get("PYTEST_CURRENT_TEST", "").rpartition(" (")[0]
    record = Comparison(
        function=function,
        ng_seconds=ng_seconds,
        hvox_seconds=hvox_seconds,
        difference=difference,
        failure=failure,
        test=test,
    )
    # A worker on another machine has no such folder.
    with contextlib.suppress(FileNotFoundError), Path(folder, f"{os.getpid()}.json").open("a") as file:
        file.write(json.dumps(record) + "\n")
    return theirs


def read_comparisons(folder: str) -> list[Comparison]:
    files = sorted(Path(folder).glob("*.json"))
    return [Comparison(*json.loads(line)) for file in files for line in file.read_text().splitlines()]


def summary(comparisons: list[Comparison]) -> list[str]:
    """The lines of a table, and of what stands out in it."""
    if not comparisons:
        return ["no call reached predict_ng or invert_ng"]
    lines = [f"{'function':<12}{'calls':>7}{'worst difference':>18}{'ng (s)':>10}{'hvox (s)':>10}{'ratio':>8}"]
    compared = [call for call in comparisons if call.failure is None]
    for function in sorted({call.function for call in compared}):
        calls = [call for call in compared if call.function == function]
        worst = max(call.difference for call in calls)
        ng = sum(call.ng_seconds for call in calls)
        hvox = sum(call.hvox_seconds for call in calls)
        lines.append(f"{function:<12}{len(calls):>7}{worst:>18.1e}{ng:>10.2f}{hvox:>10.2f}{ng / hvox:>7.1f}x")
    worst_call = max(compared, key=lambda call: call.difference, default=None)
    if worst_call and worst_call.test:
        lines.append(f"the worst difference is in {worst_call.test}")
    failures = (call for call in comparisons if call.failure)
    lines += sorted({f"hvox failed in {call.test or call.function}: {call.failure}" for call in failures})
    return lines
