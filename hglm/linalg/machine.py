"""The machine's memory and cores."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np

from hglm.linalg import limits

T = TypeVar("T")
R = TypeVar("R")

# For a system that does not tell its memory: generous, so that a guess seldom refuses a fit.
_ASSUMED_MEMORY = 64 * 2**30
_LIMITS_LOCK = threading.Lock()
_limits: list[int] = []
_original: list[int] = []


@cache
def total_memory() -> int:
    """Give the bytes of memory that this process may use, within a container's limit."""
    try:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        memory = limits.windows_memory() or _ASSUMED_MEMORY
    return min(memory, limits.cgroup_memory() or memory)


def available_cores() -> int:
    """Count the cores that this process may use, within a container's CPU quota."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = limits.windows_cores() or os.cpu_count() or 1
    return min(cores, _quota() or cores)


@cache
def _quota() -> int | None:
    return limits.cgroup_cores()


def in_parallel(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Apply a function to every item at once, the first on the calling thread."""
    others = [_pool(os.getpid()).submit(function, item) for item in items[1:]]
    return [function(items[0]), *(future.result() for future in others)]


def in_chunks(function: Callable[[slice], None], count: int, size: int, threads: int) -> None:
    """Call a function on slices that cover a range, on several threads. It may overflow quietly."""
    starts = range(0, count, size)
    n_threads = max(1, min(threads, len(starts)))

    def work(share: int) -> None:
        with np.errstate(all="ignore"):
            for start in starts[share::n_threads]:
                function(slice(start, min(start + size, count)))

    in_parallel(work, range(n_threads))


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Limit the threads of BLAS and LAPACK, if threadpoolctl is installed.

    After each call they spin for a while, and take cores from the passes over the rows.
    """
    libraries = _blas_libraries()
    with _LIMITS_LOCK:
        if not _limits:
            _original[:] = [library.get_num_threads() for library in libraries]
        _limits.append(count)
        for library, most in zip(libraries, _original, strict=True):
            library.set_num_threads(min(count, most))
    try:
        yield
    finally:
        # Fits on other threads may end in any order; the last one restores the settings.
        with _LIMITS_LOCK:
            _limits.remove(count)
            for library, most in zip(libraries, _original, strict=True):
                library.set_num_threads(min([most, *_limits[-1:]]))


@cache
def _blas_libraries() -> list[Any]:
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return []
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Give one pool for each process: threads do not survive a fork."""
    return ThreadPoolExecutor(max_workers=64, thread_name_prefix="hglm")
