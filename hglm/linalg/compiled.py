"""Compilation of the kernels, put off until one is called."""

import functools
import threading
from collections.abc import Callable
from typing import Any

_LOCK = threading.Lock()
# Reordering sums lets them vectorise; NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function with numba on its first call, and cache the code on disk."""

    @functools.cache
    def build() -> Callable[..., Any]:
        import numba

        try:
            return numba.njit(function, cache=True, **_OPTIONS)
        except RuntimeError:  # No folder is writable: compile in every process.
            return numba.njit(function, **_OPTIONS)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        with _LOCK:
            compiled = build()
        return compiled(*arguments)

    return call
