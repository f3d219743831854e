"""Limits on memory and cores, read from folders laid out as Linux does."""

import ctypes
from types import SimpleNamespace

import pytest

from hglm.linalg import limits, machine

GIB = 2**30
VERSION_1 = "5:memory:/docker/a\n3:cpu,cpuacct:/docker/a\n1:name=systemd:/\n"


@pytest.mark.parametrize(
    ("groups", "files", "memory", "cores"),
    [
        ("", {}, None, None),
        ("0::/", {"memory.max": "max", "cpu.max": "max 100000"}, None, None),
        ("0::/", {"memory.max": GIB, "cpu.max": "50000 100000"}, GIB, 1),
        (
            "0::/a/b",
            {
                "a/memory.max": GIB,
                "a/b/memory.max": 4 * GIB,
                "other/memory.max": 1,
                "a/cpu.max": "800000 100000",
                "a/b/cpu.max": "250000 100000",
            },
            GIB,
            3,
        ),
        (
            VERSION_1,
            {
                "memory/memory.limit_in_bytes": 2**63 - 4096,
                "memory/docker/a/memory.limit_in_bytes": GIB,
                "cpu,cpuacct/cpu.cfs_quota_us": -1,
                "cpu,cpuacct/cpu.cfs_period_us": 100000,
                "cpu,cpuacct/docker/a/cpu.cfs_quota_us": 200000,
                "cpu,cpuacct/docker/a/cpu.cfs_period_us": 100000,
            },
            GIB,
            2,
        ),
        (VERSION_1, {"memory/memory.limit_in_bytes": GIB}, GIB, None),
    ],
)
def test_limits_are_read_from_control_groups(groups, files, memory, cores, tmp_path):
    contents = {f"sys/fs/cgroup/{name}": value for name, value in files.items()}
    for name, value in (contents | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{value}\n")
    assert limits.cgroup_memory(tmp_path) == memory
    assert limits.cgroup_cores(tmp_path) == cores


def test_the_limits_are_applied(monkeypatch):
    monkeypatch.setattr(limits, "cgroup_memory", lambda: 1000)
    monkeypatch.setattr(machine, "_quota", lambda: 1)
    assert machine.total_memory.__wrapped__() == 1000
    assert machine.available_cores() == 1


def test_limits_on_windows(monkeypatch):
    def memory(status):
        words = ctypes.cast(status, ctypes.POINTER(ctypes.c_uint64))
        words[1] = 8 * GIB
        return words[0] == 64  # Windows insists on the size of the record.

    def affinity(process, own, system):
        own[0] = 0b0101
        system[0] = 0b1111

    kernel = SimpleNamespace(GlobalMemoryStatusEx=memory, GetProcessAffinityMask=affinity)
    monkeypatch.setattr(limits, "_kernel", lambda: kernel)
    assert limits.windows_memory() == 8 * GIB
    assert limits.windows_cores() == 2
