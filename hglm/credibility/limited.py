"""Limited-fluctuation credibility: the square-root rule."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from hglm._typing import Floats
from hglm.credibility.portfolio import number, only_factor, read, variance
from hglm.credibility.results import CredibilityResults, Premiums
from hglm.errors import DataError, ModelError
from hglm.families import choose
from hglm.formula.frame import Frame


def limited_fluctuation(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    exposure: Any = None,
    claims: Any = None,
    basis: str = "observed",
    probability: float = 0.9,
    tolerance: float = 0.05,
    severity_cv: float = 0.0,
    standard: float | None = None,
    collective: float | None = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> CredibilityResults:
    """Apply limited-fluctuation credibility: z = √(claims / standard), with a maximum of one.

    The standard for full credibility is (q / tolerance)² (1 + severity_cv²) claims, where q is the
    normal quantile for the two-sided `probability`. With the defaults that is 1,082 claims.

    Parameters
    ----------
    formula : str
        ``"y ~ (1 | g)"``.
    data, weights, exposure, missing, context
        See `hglm.credibility`.
    claims : str or array, optional
        Each row's number of claims. You can leave it out if the response is a claim count or a
        claim frequency.
    basis : {"observed", "expected"}
        Whether z uses a level's actual number of claims, or the number expected from its volume at
        the portfolio's average frequency.
    probability, tolerance : float
        These define full credibility. By default a level's observed mean must be within 5% of its
        true mean, with a probability of 90%.
    severity_cv : float
        The coefficient of variation of one claim's amount. Give it if the response is a pure
        premium.
    standard : float, optional
        The number of claims for full credibility, if you would rather give it directly. It replaces
        `probability`, `tolerance` and `severity_cv`.
    collective : float, optional
        The complement of credibility, which gets the weight 1 − z. By default it is the portfolio's
        weighted mean.

    Returns
    -------
    CredibilityResults
        Its table has the extra column ``claims``. The premiums need not add up to the losses. The
        method estimates no variances, so `within` and `between` are NaN.
    """
    portfolio = read(formula, data, weights, exposure, missing, context)
    factor = only_factor(portfolio, "limited_fluctuation")
    full = _standard(standard, probability, tolerance, severity_cv)
    weight = factor.total(portfolio.w)
    counts = factor.total(_counts(claims, data, portfolio.design.kept, portfolio.w * portfolio.y))
    if choose("basis", basis, ("observed", "expected")) == "expected":
        counts = weight * counts.sum() / weight.sum()
    mean = portfolio.mean if collective is None else number(collective, "collective")
    totals = factor.total(portfolio.w * portfolio.y)
    experience = np.divide(totals, weight, np.full(len(weight), mean), where=weight > 0)
    z = np.minimum(np.sqrt(counts / full), 1.0)
    estimate = z * experience + (1 - z) * mean
    columns = {"weight": weight, "experience": experience, "z": z, "estimate": estimate}
    premiums = Premiums(
        model="Limited-fluctuation credibility",
        multiplicative=False,
        beta=np.array([mean]),
        effects={factor.label: (estimate - mean)[None]},
        tables={factor.label: pd.DataFrame(columns | {"claims": counts}, factor.levels)},
        collective=mean,
        within=np.nan,
        between=np.nan,
        nobs=len(portfolio.y),
        facts={"Claims for full credibility": full, "Claims counted": basis},
    )
    return CredibilityResults(premiums, portfolio.design.spec, portfolio.design)


def _standard(given: Any, probability: Any, tolerance: Any, severity_cv: Any) -> float:
    if given is not None:
        if not number(given, "standard") > 0:
            raise ModelError(f"standard= must be a positive number of claims, not {given!r}.")
        return float(given)
    if not (0 < number(probability, "probability") < 1 and 0 < number(tolerance, "tolerance") < 1):
        raise ModelError("probability= and tolerance= are shares between 0 and 1.")
    quantile = float(ndtri((1 + probability) / 2))
    return float((quantile / tolerance) ** 2 * (1 + variance(severity_cv, "severity_cv") ** 2))


def _counts(claims: Any, data: Any, kept: Any, totals: Floats) -> Floats:
    if claims is None:
        if (totals < 0).any() or not np.allclose(totals, np.rint(totals), rtol=0, atol=1e-3):
            raise DataError("The response does not count claims. Give their number as claims=.")
        return totals
    counts = Frame(data).vector(claims, "claims")[kept]
    if not (counts >= 0).all():
        raise DataError("claims= has a negative or missing value.")
    return counts
