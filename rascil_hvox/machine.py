"""What this process may use of the machine."""

import math
import os
import re
import shutil
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_CGROUP = Path("/sys/fs/cgroup")
_PROCESS = Path("/proc/self")
_ASSUMED_MEMORY = 8 << 30  # Bytes, where the system cannot say. Arbitrary.


def _text(path: Path) -> str:
    """Empty if there is no such file."""
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of those above it, in either version. Each may set a limit."""
    yield from (_CGROUP, _CGROUP / controller)  # In a container, the group is mounted as the root.
    for line in _text(_PROCESS / "cgroup").splitlines():
        _, _, rest = line.partition(":")  # A line is number:controllers:path.
        controllers, _, name = rest.partition(":")
        if not controllers or controller in controllers.split(","):
            group = Path(name.lstrip("/"))
            yield from (_CGROUP / controllers / folder for folder in (group, *group.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """The numbers in some control files; none if there is no limit, which is written as "max" or -1."""
    words = [word for name in names for word in _text(folder / name).split()]
    return [int(word) for word in words] if all(word.isdecimal() for word in words) else []


@cache
def _core_quotas() -> list[int]:
    quotas = []
    for folder in _control_groups("cpu"):
        found = _numbers(folder, "cpu.max") or _numbers(folder, "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(found) == 2 and all(found):
            quota, period = found
            quotas.append(math.ceil(quota / period))
    return quotas


def _openmp_threads() -> int | None:
    """What OMP_NUM_THREADS asks for, if anything."""
    stated = os.environ.get("OMP_NUM_THREADS", "")
    if stated == "1" and "distributed" in sys.modules:
        # Dask sets it to 1 in a process that starts workers, for their sake. The user's own is the one at the start.
        given = re.search(r"(?:^|\0)OMP_NUM_THREADS=([^\0]*)", _text(_PROCESS / "environ"))
        stated = given[1] if given else ""
    outermost = stated.partition(",")[0].strip()
    return int(outermost) if outermost.isdecimal() else None


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *_core_quotas(), _openmp_threads() or cores])


@cache
def _group_memory_limits() -> list[int]:
    names = "memory.max", "memory.high", "memory.limit_in_bytes"
    return [limit for folder in _control_groups("memory") for name in names for limit in _numbers(folder, name)]


@cache
def _bytes_at_start(field: str) -> int:
    found = re.search(rf"{field}:\s*(\d+) kB", _text(_PROCESS / "status"))
    return 1024 * int(found[1]) if found else 0


def _resource_limits() -> Iterator[int]:
    """What ulimit leaves. It counts address space, of which the libraries have already taken much."""
    with suppress(ImportError):
        import resource

        for kind, field in (resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData"):
            limit, _ = resource.getrlimit(kind)
            if limit != resource.RLIM_INFINITY:
                yield max(limit - _bytes_at_start(field), limit // 16)  # The floor, arbitrary, keeps it above 0.


def shared_memory() -> int:
    """The bytes that all of this job's processes may use together."""
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else _ASSUMED_MEMORY
    return min([physical, *_group_memory_limits()])


def total_memory() -> int:
    """The bytes that this job may use: the least of the machine's memory and the limits set on the process."""
    return min([shared_memory(), *_resource_limits()])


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
    """A quarter of the job's memory or, in a Dask task, of the task's share of its worker's."""
    worker = _dask_worker()
    # Older releases of Dask keep both of these on the worker itself.
    limit = getattr(getattr(worker, "memory_manager", worker), "memory_limit", None) or total_memory()
    tasks = getattr(getattr(worker, "state", worker), "nthreads", 1)
    return min(limit, total_memory()) // tasks // 4


def format_bytes(nbytes: float) -> str:
    for unit in "bytes", "kB", "MB", "GB", "TB":
        if nbytes < 999.5 or unit == "TB":  # From 999.5, three digits would round to 1e+03.
            break
        nbytes /= 1000
    return f"{nbytes:.3g} {unit}"


def require_memory(nbytes: float, what: str, remedy: str) -> None:
    """Refuse, before anything is allocated, what cannot fit."""
    if nbytes > total_memory():
        raise MemoryError(
            f"{what} needs about {format_bytes(nbytes)} of memory, and this job may use "
            f"{format_bytes(total_memory())}: {remedy}"
        )


def require_disk(folder: str, nbytes: float) -> None:
    """Refuse, before the work, what could not be written."""
    free = shutil.disk_usage(folder).free
    if nbytes > free:
        raise OSError(f"{format_bytes(nbytes)} of disk are needed in {folder}, and {format_bytes(free)} are free")
