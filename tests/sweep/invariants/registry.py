"""The list of invariants, and the cases that each applies to."""

from collections.abc import Callable, Collection
from typing import NamedTuple


class Invariant(NamedTuple):
    #: A function of a `Trial`, which asserts.
    check: Callable
    #: The share of the cases that try it. Costly invariants have small shares.
    share: float
    #: A case must have one of each collection in `needs`, and none of `unless`.
    needs: tuple[Collection[str], ...]
    unless: Collection[str]
    #: Whether it holds also for a fit that warned of separation or did not converge.
    even_if_unsound: bool

    def applies_to(self, case):
        return all(case.has(*names) for names in self.needs) and not case.has(*self.unless)


INVARIANTS = {}


def invariant(*needs, share=1.0, unless=(), even_if_unsound=False):
    def register(check):
        INVARIANTS[check.__name__] = Invariant(check, share, needs, unless, even_if_unsound)
        return check

    return register
