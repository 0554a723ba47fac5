"""What this process may use of the machine."""

import os
import sys
from functools import cache
from pathlib import Path

_CGROUP = Path("/sys/fs/cgroup")


@cache
def _cgroup_numbers(*names: str) -> list[int]:
    """The numbers in some control-group files; none if there is no such limit."""
    try:
        return [int(word) for name in names for word in (_CGROUP / name).read_text().split()]
    except (OSError, ValueError):
        return []


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quota = _cgroup_numbers("cpu.max") or _cgroup_numbers("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us")
    return min(cores, -(-quota[0] // quota[1])) if quota and quota[0] > 0 else cores


def total_memory() -> int:
    """Bytes."""
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 8 << 30
    return min([physical, *_cgroup_numbers("memory.max"), *_cgroup_numbers("memory/memory.limit_in_bytes")])


def _dask_worker() -> object | None:
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].get_worker()
    except (ValueError, AttributeError):
        return None


def default_threads() -> int:
    """Every usable core, but one in a Dask task: Dask already runs as many tasks as there are cores."""
    return 1 if _dask_worker() else usable_cores()


def default_memory() -> int:
    """A quarter of the machine's memory or, in a Dask task, of the task's share of its worker's."""
    worker = _dask_worker()
    limit = getattr(getattr(worker, "memory_manager", None), "memory_limit", None)
    share = limit // getattr(getattr(worker, "state", None), "nthreads", 1) if limit else total_memory()
    return share // 4


def format_bytes(nbytes: float) -> str:
    for unit in "bytes", "kB", "MB", "GB", "TB":
        if nbytes < 999.5 or unit == "TB":
            break
        nbytes /= 1000
    return f"{nbytes:.3g} {unit}"


def require_memory(nbytes: float, what: str) -> None:
    """Refuse, before anything is allocated, what cannot fit."""
    if nbytes > total_memory():
        raise MemoryError(
            f"{what} needs about {format_bytes(nbytes)} of memory, and this machine has {format_bytes(total_memory())}"
        )
