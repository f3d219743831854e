"""The machine's memory and cores."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

_ASSUMED_MEMORY = 64 * 2**30


@cache
def total_memory() -> int:
    """Give the bytes of memory that this process may use, within a container's limit."""
    try:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        memory = _ASSUMED_MEMORY
    try:
        return min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return memory


def available_cores() -> int:
    """Count the cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_parallel(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Apply a function to every item at once, the first on the calling thread."""
    others = [_pool(os.getpid()).submit(function, item) for item in items[1:]]
    return [function(items[0]), *(future.result() for future in others)]


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Give one pool for each process: threads do not survive a fork."""
    return ThreadPoolExecutor(max_workers=64, thread_name_prefix="hglm")
