"""Exact order statistics of numbers that are spread over parts of the rows."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from hglm._typing import Floats, Ints

#: Applies a function to each part of the rows, and combines the results, as `Parts.reduce` does.
Reduce = Callable[..., Any]

_SIGN = np.uint64(2**63)


def lower_median(reduce: Reduce) -> float:
    """Give the middle value, or the lower of two. `reduce` runs over each part's numbers."""
    return float(ranked(reduce, np.array([(reduce(len) - 1) // 2]))[0])


def ranked(reduce: Reduce, ranks: Ints) -> Floats:
    """Find the values of some ranks, sixteen bits in each pass."""
    keys = np.zeros(len(ranks), dtype=np.uint64)
    ranks = ranks.copy()
    for shift in map(np.uint64, (48, 32, 16, 0)):
        prefixes, which = np.unique(keys, return_inverse=True)
        counts = reduce(partial(_count_digits, prefixes, shift))
        for k, own in enumerate(counts[which]):
            digit = np.searchsorted(own.cumsum(), ranks[k], side="right")
            keys[k] = keys[k] << np.uint64(16) | np.uint64(digit)
            ranks[k] -= own[:digit].sum()
    return np.where(keys & _SIGN, keys ^ _SIGN, ~keys).view(float)


def _count_digits(prefixes: Ints, shift: np.uint64, x: Floats) -> Ints:
    """Count the next digits after each prefix, in integers that sort as the floats do."""
    bits = np.ascontiguousarray(x).view(np.uint64)
    keys = np.where(bits & _SIGN, ~bits, bits | _SIGN) >> shift
    heads = keys >> np.uint64(16)
    digits = keys.astype(np.uint16)
    return np.array([np.bincount(digits[heads == head], minlength=2**16) for head in prefixes])
