"""Whether the responses vary more than the fitted family allows."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from hglm._typing import Floats
from hglm.solver.moments.left_out import LeaveOneOut, LeftOut
from hglm.solver.rows import Records, Response

if TYPE_CHECKING:
    from hglm.solver.solution import Maximum


@dataclass(frozen=True)
class ScaleCheck:
    """Pearson's estimate of φ, given the effects, set against the likelihood's; NaN if it has none.

    Attributes
    ----------
    pearson, ratio : float
        X² / (n − effective degrees of freedom), and that over the likelihood's φ.
    excess : float
        The lesser of that ratio and an efficiently weighted one.
    errors : float
        By how many standard errors the weighted squares exceed their expectation.
    masking : float
        The share of the information about φ that the random effects take.
    """

    pearson: float = np.nan
    ratio: float = np.nan
    excess: float = np.nan
    errors: float = np.nan
    masking: float = np.nan


@dataclass(frozen=True)
class Agreement:
    """How far a level's other records fail to bear out the effects of a term.

    Attributes
    ----------
    errors, shortfall : float
        In standard errors, and as a share of the effects.
    """

    errors: float
    shortfall: float


def check_scale(maximum: "Maximum") -> ScaleCheck:
    """Set the squared Pearson residuals against their expectation under the family.

    Each is weighted by the inverse of its variance, so that one claim on a tiny exposure, which
    can double X², cannot decide the test.
    """
    solution = maximum.solution
    rows = maximum.criterion.h.rows
    response = maximum.dispersions.response
    plain = response.family.plain
    # The others have a variance of their own.
    if not (plain.has_deviance and (plain.has_scale or plain is response.family)):
        return ScaleCheck()
    summand = partial(_pearson_sums, response)
    sums = rows.sum_over_records(summand, response, [maximum.mode.coef], [])
    squares, weighted, weight, count = sums
    kept = 1 - solution.effective_df / count
    if not kept > 1e-9:
        return ScaleCheck()
    ratio = float(squares / (kept * count))
    in_zeta = plain.has_scale != response.family.has_scale
    return ScaleCheck(
        pearson=ratio * float(np.exp(solution.mean_zeta) if in_zeta else solution.scale),
        ratio=ratio,
        excess=float(min(ratio, weighted / (kept * weight))),
        errors=float((weighted - kept * weight) / np.sqrt(weight)),
        masking=float((solution.effective_df - solution.fixed_df) / weight),
    )


def _pearson_sums(response: Response, records: Records) -> Floats:
    """Give Σ r², Σ a r², Σ a and n, for r² = (w/φ) (y − μ)² / V(μ) and a = 1 / Var r².

    In an exponential family Var r² = 2 + (φ/w) (V″ + V′² / V).
    """
    family = response.family
    mean = family.link.inverse(records.products[0] + records.offset)
    precision = records.relative_weights * np.exp(-response.log_scale)
    counted = np.ones(len(mean), dtype=bool)
    if family.has_zeros:
        counted = records.y > 0
    elif family.predicts_dispersion:
        precision = precision * np.exp(-records.second[0])
    variance = family.variance(mean)
    first, second = family.variance_derivatives(mean)
    kurtosis = variance * (second + first**2) / precision
    # A mean that has rounded to the edge of its range has no residual.
    inside = counted & (variance > 0)
    squares = np.where(inside, precision * (records.y - mean) ** 2 / variance, 0.0)
    weights = np.where(inside, 1 / (2 + np.maximum(kurtosis, 0.0)), 0.0)
    return np.array([squares.sum(), (weights * squares).sum(), weights.sum(), counted.sum()])


def agreements(maximum: "Maximum") -> tuple[Agreement, ...]:
    """Test, for each term, whether a level's other records bear out its effect."""
    left_out = LeaveOneOut.of(maximum.criterion.h, maximum.mode, maximum.dispersions, 1e-4)
    if left_out is None:
        return ()
    agreement, squares, claimed = left_out.sum(_agreement_sums)
    # Each pair of records enters the sum twice, which at most doubles its variance.
    errors = -agreement / np.sqrt(2 * squares)
    return tuple(map(Agreement, errors.tolist(), (-agreement / claimed).tolist()))


def _agreement_sums(records: LeftOut) -> Floats:
    """Give by term Σ s v′, the sum of its squares, and minus what it would be with no effects.

    Here s is a record's score at the mode and v′ its level's effect from the other records. Under
    the model s has mean zero whatever v′ is, and unlike a held-out residual it is bounded.
    """
    family = records.family
    score = records.precision * family.expand(records.y, records.eta_at_mode)[1]
    weight = records.precision * family.expected_curvature(records.eta) * (1 - records.leverage)
    products = score * records.effects_without
    return np.sum([products, products**2, weight * records.effects_without**2], axis=2)
