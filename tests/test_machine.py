"""Default threads and memory are the job's own."""

import os
import resource
import sys

import pytest

from rascil_hvox import machine

JOB = "slurm/job_1"


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Writes files in place of /proc/self and /sys/fs/cgroup, on a machine of 64 cores."""

    def forget():
        machine._core_quotas.cache_clear()
        machine._group_memory_limits.cache_clear()
        machine._bytes_at_start.cache_clear()

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    monkeypatch.setattr(machine, "_PROCESS", tmp_path / "self")
    monkeypatch.setattr(machine, "_CGROUP", tmp_path / "groups")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    forget()
    yield write
    forget()


@pytest.mark.parametrize(
    "files",
    [
        {
            "self/cgroup": f"0::/{JOB}/step_0\n",
            f"groups/{JOB}/step_0/memory.max": "max\n",
            f"groups/{JOB}/step_0/cpu.max": "max 100000\n",
            f"groups/{JOB}/memory.max": "400000000\n",
            f"groups/{JOB}/cpu.max": "250000 100000\n",
        },
        {
            "self/cgroup": f"5:memory:/{JOB}\n4:cpu,cpuacct:/{JOB}\n1:name=systemd:/other\n",
            f"groups/memory/{JOB}/memory.limit_in_bytes": "400000000\n",
            "groups/memory/memory.limit_in_bytes": "9223372036854771712\n",
            f"groups/cpu,cpuacct/{JOB}/cpu.cfs_quota_us": "300000\n",
            f"groups/cpu,cpuacct/{JOB}/cpu.cfs_period_us": "100000\n",
            "groups/cpu,cpuacct/cpu.cfs_quota_us": "-1\n",
            "groups/cpu,cpuacct/cpu.cfs_period_us": "100000\n",
        },
        {"self/cgroup": "0::/not/mounted\n", "groups/memory.max": "400000000", "groups/cpu.max": "300000 100000"},
    ],
    ids=["version 2", "version 1", "container"],
)
def test_the_jobs_control_group(system, files):
    system(files)
    assert (machine.default_threads(), machine.default_memory()) == (3, 100_000_000)


@pytest.mark.parametrize(("stated", "threads"), [("5", 5), ("4,2", 4), ("500", 64), ("", 64), ("0", 64), ("all", 64)])
def test_omp_num_threads(system, monkeypatch, stated, threads):
    monkeypatch.setenv("OMP_NUM_THREADS", stated)
    assert machine.default_threads() == threads


@pytest.mark.parametrize(("at_start", "threads"), [("A=b\0", 64), ("A=b\0OMP_NUM_THREADS=1\0", 1)])
def test_the_one_thread_that_dask_sets_for_its_workers_is_not_the_users_wish(system, monkeypatch, at_start, threads):
    system({"self/environ": at_start})
    monkeypatch.setitem(sys.modules, "distributed", sys.modules.get("distributed", object()))
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert machine.default_threads() == threads


def test_a_limit_on_address_space_counts_what_is_taken(system, monkeypatch):
    system({"self/status": "VmSize:\t 1048576 kB\n"})
    monkeypatch.setattr(
        resource, "getrlimit", lambda kind: (3 << 29 if kind == resource.RLIMIT_AS else resource.RLIM_INFINITY,) * 2
    )
    assert machine.total_memory() == 1 << 29
