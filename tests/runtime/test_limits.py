"""The memory and the cores that a run may use, on made-up machines."""

import os
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from cutfem_cli.runtime import memory, threads
from helpers import CONFIGS

MB = 1_000_000
CORES = 64
FREE = 64_000 * 1024 * 1024
V1_NO_LIMIT = 9223372036854771712


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A Linux machine whose /proc and /sys hold only the files given to the returned function."""
    root = tmp_path / "machine"
    read_text = Path.read_text

    def read_made_up_text(path, *arguments, **options):
        if path.is_relative_to("/proc") or path.is_relative_to("/sys"):
            path = root / path.relative_to("/")
        return read_text(path, *arguments, **options)

    def add_files(files):
        for name, content in files.items():
            path = root / name.removeprefix("/")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"{content}\n")

    add_files({"/proc/meminfo": f"MemTotal: 99000000 kB\nMemAvailable: {FREE // 1024} kB"})
    monkeypatch.setattr(Path, "read_text", read_made_up_text)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(CORES)), raising=False)
    threads.available.cache_clear()
    yield add_files
    threads.available.cache_clear()


def mount(top_group, folder, controllers=None):
    """A line of /proc/self/mountinfo, for version 1 if there are controllers."""
    system = f"cgroup cgroup rw,{controllers}" if controllers else "cgroup2 cgroup2 rw"
    return f"33 32 0:30 {top_group} {folder} rw,relatime shared:9 - {system}"


QUOTAS = {
    "no control groups": ({}, CORES),
    "version 2 in a container": (
        {"/proc/self/cgroup": "0::/", "/sys/fs/cgroup/cpu.max": "250000 100000"},
        3,
    ),
    "version 2, on a group above": (
        {
            "/proc/self/cgroup": "0::/jobs/7/step",
            "/proc/self/mountinfo": mount("/", "/sys/fs/cgroup"),
            "/sys/fs/cgroup/jobs/cpu.max": "800000 100000",
            "/sys/fs/cgroup/jobs/7/cpu.max": "200000 50000",
            "/sys/fs/cgroup/jobs/7/step/cpu.max": "max 100000",
            "/sys/fs/cgroup/jobs/8/cpu.max": "100000 100000",
        },
        4,
    ),
    "version 2, mounted elsewhere": (
        {
            "/proc/self/cgroup": "0::/job",
            "/proc/self/mountinfo": mount("/", r"/sys/my\040groups"),
            "/sys/my groups/job/cpu.max": "500000 100000",
        },
        5,
    ),
    "version 1": (
        {
            "/proc/self/cgroup": "5:cpuset:/other\n4:cpu,cpuacct:/job/step\n0::/",
            "/proc/self/mountinfo": mount("/", "/sys/fs/cgroup/cpu,cpuacct", "cpu,cpuacct"),
            "/sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": -1,
            "/sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": 100000,
            "/sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_quota_us": 600000,
            "/sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_period_us": 100000,
        },
        6,
    ),
    "version 1 in a container, less than a core": (
        {
            "/proc/self/cgroup": "4:cpu:/docker/abc/inner",
            "/proc/self/mountinfo": mount("/docker/abc", "/sys/fs/cgroup/cpu", "cpu"),
            "/sys/fs/cgroup/cpu/inner/cpu.cfs_quota_us": 20000,
            "/sys/fs/cgroup/cpu/inner/cpu.cfs_period_us": 100000,
        },
        1,
    ),
    "more than the machine has": ({"/sys/fs/cgroup/cpu.max": "9900000 100000"}, CORES),
    "files that make no sense": (
        {"/proc/self/cgroup": "?", "/proc/self/mountinfo": "?", "/sys/fs/cgroup/cpu.max": "1 0"},
        CORES,
    ),
}


@pytest.mark.parametrize("case", QUOTAS)
def test_cpu_quota(machine, case):
    files, cores = QUOTAS[case]
    machine(files)
    assert threads.available() == cores


MEMORY_LIMITS = {
    "no control groups": ({}, FREE),
    "version 2, on a group above": (
        {
            "/proc/self/cgroup": "0::/job/step",
            "/sys/fs/cgroup/job/memory.max": 500 * MB,
            "/sys/fs/cgroup/job/memory.stat": f"anon {100 * MB}\nfile {300 * MB}",
            "/sys/fs/cgroup/job/step/memory.max": "max",
        },
        400 * MB,
    ),
    "version 1 in a container": (
        {
            "/proc/self/cgroup": "4:memory:/docker/abc/inner",
            "/proc/self/mountinfo": mount("/docker/abc", "/sys/fs/cgroup/memory", "memory"),
            "/sys/fs/cgroup/memory/memory.limit_in_bytes": V1_NO_LIMIT,
            "/sys/fs/cgroup/memory/inner/memory.limit_in_bytes": 500 * MB,
            "/sys/fs/cgroup/memory/inner/memory.stat": f"rss 1\ntotal_rss {200 * MB}",
        },
        300 * MB,
    ),
    "version 1 in a container that hides its mounts": (
        {
            "/proc/self/cgroup": "4:memory:/docker/abc",
            "/sys/fs/cgroup/memory/memory.limit_in_bytes": 500 * MB,
        },
        500 * MB,
    ),
    "a group that holds the process for another controller": (
        {
            "/proc/self/cgroup": "4:memory:/\n3:cpu:/other",
            "/sys/fs/cgroup/memory/other/memory.limit_in_bytes": 500 * MB,
        },
        FREE,
    ),
    "over the limit": (
        {"/sys/fs/cgroup/memory.max": MB, "/sys/fs/cgroup/memory.stat": f"anon {2 * MB}"},
        0,
    ),
}


@pytest.mark.parametrize("case", MEMORY_LIMITS)
def test_memory_limit(machine, case):
    files, left = MEMORY_LIMITS[case]
    machine(files)
    assert memory.available_bytes() == left


@pytest.mark.parametrize(("limit", "used"), [("RLIMIT_AS", "VmSize"), ("RLIMIT_DATA", "VmData")])
def test_ulimit(machine, monkeypatch, limit, used):
    resource = pytest.importorskip("resource")

    def getrlimit(kind):
        soft = 500 * MB if kind == getattr(resource, limit) else resource.RLIM_INFINITY
        return soft, resource.RLIM_INFINITY

    monkeypatch.setattr(resource, "getrlimit", getrlimit)
    machine({"/proc/self/status": f"Name:\tpython\n{used}:\t  1000 kB"})
    assert memory.available_bytes() == 500 * MB - 1000 * 1024


@pytest.mark.parametrize("system", ["Windows", "macOS"])
def test_free_memory_counts_where_there_is_no_proc(machine, monkeypatch, system):
    machine({"/proc/meminfo": ""})
    figures = SimpleNamespace(total=16_000 * MB, available=300 * MB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: figures)
    if system == "Windows":
        monkeypatch.delattr(os, "sysconf", raising=False)
        monkeypatch.setitem(sys.modules, "resource", None)
    assert memory.available_bytes() == 300 * MB


@pytest.mark.parametrize(
    ("process", "cores"),
    [(SimpleNamespace(cpu_affinity=lambda: [0, 2, 4]), 3), (SimpleNamespace(), 12)],
    ids=["Windows", "macOS"],
)
def test_cores_on_other_systems(machine, monkeypatch, process, cores):
    monkeypatch.delattr(os, "sched_getaffinity")
    monkeypatch.setattr(os, "cpu_count", lambda: 12)
    monkeypatch.setattr(psutil, "Process", lambda: process)
    assert threads.available() == cores


def test_a_container_limit_refuses_a_run_and_the_suggested_size_fits(cli, machine):
    machine({"/proc/self/cgroup": "0::/job/step", "/sys/fs/cgroup/job/memory.max": 20 * MB})
    solve = "solve", CONFIGS / "example1.yaml", "-o", "r.h5", "--threads", 2, "--set"
    message = cli.refusal(*solve, "grid.cells=400")
    assert "20 MB is available" in message
    fits = int(re.search(r"About (\d+) cells", message)[1])
    assert 50 < cli.json(*solve, f"grid.cells={fits}")["cells"] < 400
