"""The `cap` and `rebalance` options, and the totals that a fit is judged by."""

import math
import numbers
from typing import Any

from hglm.assembly.response import ResponseSummary
from hglm.errors import DataError, DataWarning, ModelError, warn
from hglm.estimates import Loading, Totals
from hglm.families import Family
from hglm.families.binomial import Binomial
from hglm.solver.solution import Balance

# Large losses are a few in a hundred. A cap that binds more often is probably in other units.
_MOST_CAPPED = 0.25


def read_cap(cap: Any, family: Family) -> float | None:
    """Check the option."""
    if cap is None:
        return None
    if isinstance(cap, bool) or not isinstance(cap, numbers.Real) or not float(cap) > 0:
        raise ModelError(f"cap= must be a positive number, not {cap!r}.")
    if isinstance(family.plain, Binomial):
        raise ModelError("cap= is for amounts and counts, not for a binomial response.")
    return None if math.isinf(cap) else float(cap)


def check_cap(summary: ResponseSummary) -> None:
    """Refuse a cap whose excess is no share of the rest, and doubt one that binds too often."""
    if summary.cap is None:
        return
    if not summary.capped_total > 0:
        raise DataError(
            "cap= spreads the excess over all rows in proportion to their capped total, which must "
            "be positive."
        )
    n_not_zero = summary.n - summary.n_zero
    if summary.n_capped > _MOST_CAPPED * n_not_zero:
        warn(
            f"cap={summary.cap:g} cuts {summary.n_capped:,} of the {n_not_zero:,} responses that "
            "are not zero. It applies to each row's response as a whole, not to each claim. If a "
            "row holds several claims, raise the cap, or cap the claims before adding them up.",
            DataWarning,
        )


def load_totals(
    summary: ResponseSummary, balance: Balance, rebalance: bool
) -> tuple[Totals, Loading]:
    """Give the totals after loading, and the loading."""
    if math.isnan(balance.factor):
        raise DataError(
            f"rebalance= cannot scale a fitted total of {balance.fitted:.6g} to the actual "
            f"{balance.actual:.6g}."
        )
    cap = summary.cap
    excess = 1.0 if cap is None else summary.total / summary.capped_total
    fitted = summary.total if rebalance else excess * balance.fitted
    totals = Totals(summary.exposure, summary.given_weight, summary.total, fitted)
    return totals, Loading(cap, summary.n_capped, excess, balance.factor if rebalance else None)
