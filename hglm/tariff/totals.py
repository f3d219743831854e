"""The total premium of some rows, in memory or on Dask, and the loading that gives another."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hglm._typing import Floats
from hglm.errors import DataError, DataWarning, ModelError, require, warn
from hglm.formula.expression import Expression
from hglm.formula.frame import Frame, is_partitioned
from hglm.formula.selection import refuse
from hglm.tariff.changes import finite
from hglm.tariff.contents import Contents, Rates

# The search for a loading reaches from e⁻⁵⁰ to e⁵⁰.
_WIDEST_LOG = 50.0


def volumes(contents: Contents, frame: Frame, exposure: Any) -> Floats:
    """Give what each row's rate is multiplied by: `exposure`, or else that of the fits."""
    return frame.vector(exposure_of(contents, exposure), "exposure")


def exposure_of(contents: Contents, given: Any) -> Any:
    """Give the exposure as a column, a number or an array."""
    if contents.on_exposure:  # It is in the rates already.
        if given is not None:
            raise ModelError("Leave out exposure=: each of these perils is charged on its own.")
        return 1.0
    if given is not None:
        return given
    known = {peril.exposure for peril in contents.perils} - {None}
    if len(known) > 1 or "" in known:
        raise DataError("Pass exposure=: the fits do not name one column for it.")
    return known.pop() if known else 1.0


def actual_totals(contents: Contents, frame: Frame) -> Floats | None:
    """Give each row's total of the responses of the perils that cover it, if those are known."""
    responses: dict[str, tuple[Expression, Floats]] = {}
    for peril in contents.perils:
        if peril.response is None:
            return None
        covers = peril.covers(frame, contents.context)
        # A blend of tariffs predicts its response once.
        _, earlier = responses.get(peril.response.text, (None, 0.0))
        responses[peril.response.text] = peril.response, np.maximum(covers, earlier)
    totals = np.zeros(len(frame))
    uncovered = []
    for response, covers in responses.values():
        values = response.numbers(frame, contents.context)
        totals += np.where(covers == 0, 0.0, covers * values)
        if (left_out := np.nan_to_num(values[covers == 0])).any():
            count = int(np.count_nonzero(left_out))
            rows = f"{count:,} row{'s' * (count > 1)}"
            uncovered.append(f"{left_out.sum():,.8g} of {response.text} in {rows}")
    if uncovered:
        warn(
            f"Claims on rows that lack the cover are not counted: {'; '.join(uncovered)}.",
            DataWarning,
        )
    return totals


def balancing_factor(total_at: Callable[[float], float], wanted: float) -> float | None:
    """Find the factor at which a total that never falls with it is the one wanted, if any."""
    from scipy.optimize import brentq

    def excess(log_factor: float) -> float:
        return total_at(float(np.exp(log_factor))) / wanted - 1

    if abs(excess(0.0)) < 1e-12:
        return 1.0
    if excess(-_WIDEST_LOG) * excess(_WIDEST_LOG) > 0:
        return None
    return float(np.exp(brentq(excess, -_WIDEST_LOG, _WIDEST_LOG, xtol=1e-14)))


@dataclass(frozen=True)
class Rebalancing:
    """The `factor` on every rate that makes the premiums of `n_rows` add up to `total`."""

    factor: float
    total: float
    n_rows: int


def rebalancing(contents: Contents, data: Any, total: Any, exposure: Any) -> Rebalancing:
    """Find the loading that gives a total, with any limits left where they are.

    `total` is a number, a column, the `Contents` of another tariff, or None for the responses.
    """
    if is_partitioned(data):
        for name, value in (("total", total), ("exposure", exposure)):
            if not isinstance(value, str | numbers.Real | Contents | None):
                raise DataError(f"With a Dask DataFrame, {name}= takes the name of a column.")
    over_rows = _summing(data, lambda rows: _Book.read(contents, Frame(rows), total, exposure))
    charged, wanted, n_rows = over_rows(lambda book: [book.total(1.0), book.wanted, book.n_rows])
    if isinstance(total, numbers.Real):
        wanted = finite(total, "total=")
    if not charged * wanted > 0:
        raise DataError(
            f"No loading turns a total of {charged:.6g} into {wanted:.6g}. Both totals must be "
            "positive, or both negative."
        )
    if not (contents.has_limits or any(peril.held_tables for peril in contents.perils)):
        return Rebalancing(wanted / charged, wanted, int(n_rows))

    def total_at(factor: float) -> float:
        return float(over_rows(lambda book: book.total(factor)))

    factor = balancing_factor(total_at, wanted)
    if factor is None:
        is_low = wanted < charged
        reach = total_at(np.exp(-_WIDEST_LOG if is_low else _WIDEST_LOG))
        raise DataError(
            f"The floors, ceilings and limits keep the total {'above' if is_low else 'below'} "
            f"{reach:,.8g}, so no loading gives {wanted:,.8g}."
        )
    return Rebalancing(factor, wanted, int(n_rows))


@dataclass(frozen=True)
class _Book:
    """Some rows' rates and volumes, and their share of the total that is wanted."""

    contents: Contents
    rates: Rates
    volume: Floats
    wanted: float

    @classmethod
    def read(cls, contents: Contents, frame: Frame, total: Any, exposure: Any) -> "_Book":
        volume = volumes(contents, frame, exposure)
        rates = contents.rates(frame)
        premiums = contents.total(rates) * volume
        refuse(np.isnan(premiums), "There is no rate or no exposure", frame.index)
        return cls(contents, rates, volume, _wanted(contents, frame, total, volume))

    @property
    def n_rows(self) -> int:
        return len(self.volume)

    def total(self, factor: float) -> float:
        return float(self.contents.total(self.rates, factor) @ self.volume)


def _wanted(contents: Contents, frame: Frame, total: Any, volume: Floats) -> float:
    if isinstance(total, numbers.Real):
        return 0.0
    if isinstance(total, Contents):
        is_alike = not (total.on_exposure or contents.on_exposure)
        return _Book.read(total, frame, 0.0, volume if is_alike else None).total(1.0)
    values = actual_totals(contents, frame) if total is None else frame.vector(total, "total")
    if values is None:
        raise ModelError("Pass total=: this tariff does not know which column it predicts.")
    refuse(np.isnan(values), "The total has a missing value", frame.index)
    return float(values.sum())


def _summing(data: Any, read: Callable[[Any], _Book]) -> Callable[[Callable[[_Book], Any]], Any]:
    """Give a function that adds up some numbers of each part. The rows are read only once."""
    if not is_partitioned(data):
        book = read(data)
        return lambda numbers_of: numbers_of(book)
    dask = require("dask", "dask")
    books = dask.persist(*map(dask.delayed(read), data.to_delayed()))
    return lambda numbers_of: np.sum(dask.compute(*map(dask.delayed(numbers_of), books)), axis=0)
