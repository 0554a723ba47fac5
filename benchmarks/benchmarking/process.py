"""Peak resident memory, as Linux counts it."""

import ctypes
import multiprocessing
import re
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any


def resident_bytes(field: str = "VmHWM") -> int:
    """The peak so far; or, with "VmRSS", the present."""
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def reset_peak() -> None:
    ctypes.CDLL(None).malloc_trim(0)  # Freed memory that stayed resident would hide new allocations.
    Path("/proc/self/clear_refs").write_text("5")


def working_bytes(job: Callable[[], Any]) -> int:
    """What a job takes at its peak, beyond the array that it returns."""
    reset_peak()
    before = resident_bytes("VmRSS")
    result = job()
    return resident_bytes() - before - result.nbytes


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
