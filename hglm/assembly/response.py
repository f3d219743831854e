"""The response as the solver wants it: a checked rate or proportion, with precision weights."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hglm._typing import Floats
from hglm.errors import DataError, DataWarning, ModelError, warn
from hglm.families import Family
from hglm.families.binomial import Binomial
from hglm.families.quasi import Extended
from hglm.formula import Design
from hglm.formula.design import ResponseLabels
from hglm.formula.frame import in_rows, where


@dataclass(frozen=True)
class Observations:
    """Rows ready to fit.

    Attributes
    ----------
    jacobian : float
        What the log density of the totals has beyond that of the rates.
    """

    y: Floats
    weights: Floats | None
    offset: Floats | None
    jacobian: float


def response_labels(family: Family) -> ResponseLabels:
    """Say what a family makes of a response that is a factor."""
    if family.has_cuts:
        return "categories"
    return "event" if isinstance(family, Binomial) else "refused"


def observe(design: Design, family: Family, cap: float | None = None) -> Observations:
    """Cap the response, divide it by its trials and exposure, and check it against the family."""
    assert design.response is not None
    if design.trials is not None and not isinstance(family.plain, Binomial):
        raise ModelError(f"cbind(successes, failures) needs a binomial family, not {family.name}.")
    if design.trials is not None and design.exposure is not None:
        raise ModelError("cbind() gives the trials already. Put log(exposure) in an offset.")
    if family.has_cuts and (design.exposure is not None or cap is not None):
        raise ModelError(
            "An ordinal response takes neither exposure= nor cap=. If a row stands for several "
            "equal responses, give their number as weights=."
        )
    y = design.response
    weights = design.weights
    offset = design.offset
    jacobian = 0.0
    if cap is not None:
        y = np.minimum(y, cap)
    size = design.exposure if design.trials is None else design.trials
    if size is not None and family.exposure_is_offset:
        if family.link.name != "log":
            raise ModelError(
                f"A {family.name.replace('_', ' ')}'s exposure is a log offset, so it needs the "
                "log link."
            )
        offset = np.log(size) + (0.0 if offset is None else offset)
    elif size is not None:
        y = y / size
        weights = size if weights is None else weights * size
        if (powers := family.jacobian(y)).any():
            jacobian = -float((powers * np.log(size)).sum())
    if (outside := ~family.allows(y)).any():
        article = "An" if family.name[0] in "aeiou" else "A"
        raise DataError(
            f"{article} {family.name} response must be {family.support}, but "
            f"{design.spec.response_name!r} is not {where(design.index, outside)}."
        )
    return Observations(np.ascontiguousarray(y), weights, offset, jacobian)


@dataclass(frozen=True)
class ResponseSummary:
    """What the checks need to know of the response. Those of partitions add up.

    Attributes
    ----------
    weight, jacobian : float
        The sum of the weights, and `Observations.jacobian`.
    low, high : float
        The range of the response.
    n_edge : int
        For a quasi family, the number of responses whose variance is zero.
    n_fractional, fractional : int, list
        How many counts are not whole, and the labels of the first such rows.
    exposure, given_weight : float
        The sums of the user's exposure and weights; zero where there are none.
    cap : float or None
        The largest response that is fitted.
    total, capped_total : float
        The sum of the response as it was given, times its weights, before and after any cap.
    n_zero, n_capped : int
        How many responses are zero, and how many exceed the cap.
    category_weights : Counter
        For an ordinal response, the sum of the weights in each category, by its score.
    """

    n: int
    weight: float
    jacobian: float
    low: float
    high: float
    n_edge: int
    n_fractional: int
    fractional: list[Any]
    exposure: float
    given_weight: float
    cap: float | None
    total: float
    capped_total: float
    n_zero: int
    n_capped: int
    category_weights: Counter[float]

    @classmethod
    def of(
        cls, design: Design, rows: Observations, family: Family, cap: float | None = None
    ) -> "ResponseSummary":
        """Count some rows."""
        assert design.response is not None
        given = design.response
        capped = given if cap is None else np.minimum(given, cap)
        given_weights = 1.0 if design.weights is None else design.weights
        y = rows.y
        w = rows.weights
        counted = np.zeros(0, dtype=int)
        if not (family.plain.has_scale or family.has_cuts):
            counted = np.flatnonzero((y > 0) & (capped == given))
        counts = y[counted] * (1.0 if w is None else w[counted])
        fractional = counted[np.abs(counts - np.rint(counts)) > 1e-3 + 1e-7 * counts]
        return cls(
            n=len(y),
            weight=len(y) if w is None else w.sum(),
            jacobian=rows.jacobian,
            low=y.min(),
            high=y.max(),
            n_edge=int((family.variance(y) == 0).sum()) if isinstance(family, Extended) else 0,
            n_fractional=len(fractional),
            fractional=design.index[fractional[:5]].tolist() if len(fractional) else [],
            exposure=0.0 if design.exposure is None else float(design.exposure.sum()),
            given_weight=0.0 if design.weights is None else float(design.weights.sum()),
            cap=cap,
            total=float((given_weights * given).sum()),
            capped_total=float((given_weights * capped).sum()),
            n_zero=len(y) - int(np.count_nonzero(y)),
            n_capped=int(np.count_nonzero(capped < given)),
            category_weights=_category_weights(rows) if family.has_cuts else Counter(),
        )

    def __add__(self, other: "ResponseSummary") -> "ResponseSummary":
        added = vars(self).keys() - {"cap", "low", "high"}
        sums = {name: getattr(self, name) + getattr(other, name) for name in added}
        return replace(self, **sums, low=min(self.low, other.low), high=max(self.high, other.high))


def _category_weights(rows: Observations) -> Counter[float]:
    scores, categories = np.unique(rows.y, return_inverse=True)
    return Counter(dict(zip(scores.tolist(), np.bincount(categories, rows.weights), strict=True)))


def check_counts(design: Design, summary: ResponseSummary, family: Family) -> None:
    """Warn if a family of counts is given other numbers; refuse counts that it cannot fit."""
    if family.plain.truncated and (design.weights is not None or summary.cap is not None):
        raise ModelError(
            "Counts that are cut at zero (a truncated family, or a hurdle for counts) take neither "
            "weights= nor cap=. Give whole counts as the response, and their exposure as "
            "exposure=."
        )
    name = design.spec.response_name
    edge = summary.low == 0 or (summary.low == 1 and isinstance(family.plain, Binomial))
    if edge and not family.plain.quadratic and design.fixed.width and summary.low == summary.high:
        raise DataError(f"{name!r} is {summary.low:g} in every row, so there is nothing to fit.")
    if summary.n_fractional:
        counted = repr(name) if design.weights is None else f"{name!r} times its weight"
        warn(
            f"The {family.name} family expects whole counts, but {counted} is not whole "
            f"{in_rows(summary.n_fractional, summary.fractional)}. If the response is a rate, give "
            "its exposure as weights=. If it is a proportion, give its number of trials as "
            "weights=.",
            DataWarning,
        )
