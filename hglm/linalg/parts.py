"""Rows that may be split into parts. Only what is combined from them has to fit in memory."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from operator import iadd
from typing import Any, Generic, TypeVar

import numpy as np

from hglm._typing import Floats

T = TypeVar("T")
U = TypeVar("U")


class Parts(ABC, Generic[T]):
    """One value for each part of the rows."""

    @abstractmethod
    def map(self, step: Callable[[T], U]) -> "Parts[U]":
        """Transform each part."""

    @abstractmethod
    def reduce(self, function: Callable[[T], U], combine: Callable[[Any, Any], Any] = iadd) -> U:
        """Apply a function to each part, and combine the results; by default, add them."""

    @abstractmethod
    def release(self) -> None:
        """Free what is stored. Any later use computes it again."""


@dataclass(frozen=True)
class Whole(Parts[T]):
    """All rows in one part, in memory."""

    value: T

    def map(self, step: Callable[[T], U]) -> "Whole[U]":
        """Transform the value at once."""
        return Whole(step(self.value))

    def reduce(self, function: Callable[[T], U], combine: Callable[[Any, Any], Any] = iadd) -> U:
        """Apply a function to the value."""
        return function(self.value)

    def release(self) -> None:
        """Do nothing: the value cannot be computed again."""


def mean_root(parts: Parts[T], matrix: Callable[[T], Floats]) -> Floats:
    """Give the triangular R with R' R = M' M / n, for an (n, k) matrix M that comes in parts."""

    def root(part: T) -> tuple[Any, int]:
        rows = matrix(part)
        return np.linalg.qr(rows, mode="r"), len(rows)

    upper, n = parts.reduce(
        root, lambda a, b: (np.linalg.qr(np.vstack([a[0], b[0]]), mode="r"), a[1] + b[1])
    )
    upper = np.pad(upper, [(0, upper.shape[1] - len(upper)), (0, 0)])
    return upper * np.where(upper.diagonal() < 0, -1, 1)[:, None] / np.sqrt(n)
