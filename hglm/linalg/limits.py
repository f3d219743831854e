"""The limits that a Linux control group or Windows sets on this process."""

import ctypes
import math
from pathlib import Path, PurePosixPath
from typing import Any


def cgroup_memory(root: Path = Path("/")) -> int | None:
    """Give the tightest limit in bytes on the process's control group and those above it."""
    names = ("memory.max", "memory.limit_in_bytes")
    limits = [x for folder in _folders(root, "memory") for n in names for x in _numbers(folder / n)]
    return min((limit for limit in limits if limit > 0), default=None)


def cgroup_cores(root: Path = Path("/")) -> int | None:
    """Give the tightest CPU quota on the same groups, rounded up to whole cores."""
    quotas = []
    for folder in _folders(root, "cpu"):
        version_1 = _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        for found in (version_1, _numbers(folder / "cpu.max")):
            if len(found) == 2 and min(found) > 0:
                quotas.append(math.ceil(found[0] / found[1]))
    return min(quotas, default=None)


def _folders(root: Path, controller: str) -> list[Path]:
    """List the folders of the process's group and its ancestors, in both versions of cgroups.

    A container sees its own group at the top of the mount, so the top is always among them.
    """
    mount = root / "sys/fs/cgroup"
    folders = [mount, mount / controller]
    for line in _text(root / "proc/self/cgroup").splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers:
            tops = [mount, mount / "unified"]
        elif controller in controllers.split(","):
            tops = [mount / controllers, mount / controller]
        else:
            continue
        path = PurePosixPath(group.lstrip("/"))
        folders += [top / part for top in tops for part in (path, *path.parents)]
    return list(dict.fromkeys(folders))


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace")
    except OSError:
        return ""


def _numbers(path: Path) -> list[int]:
    """Read a file's numbers; none if it is absent or says "max"."""
    try:
        return [int(word) for word in _text(path).split()]
    except ValueError:
        return []


class _MemoryStatus(ctypes.Structure):
    """Windows' MEMORYSTATUSEX."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("total_physical", ctypes.c_uint64),
        ("other_sizes", ctypes.c_uint64 * 6),
    )


def windows_memory() -> int | None:
    """Give the bytes of physical memory on Windows, and None elsewhere."""
    status = _MemoryStatus(length=ctypes.sizeof(_MemoryStatus))
    if (kernel := _kernel()) and kernel.GlobalMemoryStatusEx(ctypes.pointer(status)):
        return int(status.total_physical)
    return None


def windows_cores() -> int | None:
    """Count the cores that Windows confines the process to; None if it does not."""
    own = ctypes.c_size_t()
    system = ctypes.c_size_t()
    this_process = ctypes.c_void_p(-1)
    if kernel := _kernel():
        kernel.GetProcessAffinityMask(this_process, ctypes.pointer(own), ctypes.pointer(system))
    # A mask covers 64 cores at most, so a full one says nothing of a larger machine.
    return own.value.bit_count() if 0 < own.value < system.value else None


def _kernel() -> Any:
    libraries = getattr(ctypes, "windll", None)
    return None if libraries is None else libraries.kernel32
