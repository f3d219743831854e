"""Compilation of the kernels, put off until it pays.

The common kernels have twins in NumPy, which give the same results but for rounding. A process
uses the twins until the time that they have lost, and are about to lose, would buy the kernels.
"""

import functools
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

_LOCK = threading.Lock()
# Reordering sums lets them vectorise; NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
# Seconds to import numba and load the kernels from its cache.
_LOADING = 0.5
# Compiling takes about twice this many seconds, but serves later processes too.
_COMPILING = 3.0
# A fit repeats each step on its rows, or on its factor, at least this often.
_STEPS_AHEAD = 20
# A step that loses fewer seconds stays in NumPy, so a small fit repeats itself to the last digit.
_NEGLIGIBLE = 3e-5


class Account:
    """The seconds that this process has lost by not using the kernels."""

    def __init__(self) -> None:
        self._lost = 0.0
        self._is_paid = False

    def pays(self, loss: float) -> bool:
        """Tell whether to use the kernels for a step on which NumPy would lose `loss` seconds."""
        if loss < _NEGLIGIBLE:
            return False
        if not self._is_paid:
            self._is_paid = self._lost + _STEPS_AHEAD * loss >= self._price
        return self._is_paid

    def charge(self, loss: float) -> None:
        """Record the seconds lost on a step in NumPy."""
        self._lost += loss

    def settle(self) -> None:
        """Use the kernels from now on, as a long session comes to do."""
        self._is_paid = True

    @functools.cached_property
    def _price(self) -> float:
        return _LOADING if is_cached(Path(__file__).with_name("row_kernels.py")) else _COMPILING


account = Account()


def is_cached(source: Path) -> bool:
    """Tell, without importing numba, whether it has code compiled from a file as it is now."""
    indexes = f"{source.stem}.*.nbi"
    elsewhere = f"{source.parent.name}_*/{indexes}"
    try:
        if folder := os.environ.get("NUMBA_CACHE_DIR"):
            found = [*Path(folder).glob(elsewhere)]
        else:
            found = [*source.with_name("__pycache__").glob(indexes)]
            found += Path(os.path.expanduser("~/.cache/numba")).glob(elsewhere)
        return any(index.stat().st_mtime >= source.stat().st_mtime for index in found)
    except OSError:
        return False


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
