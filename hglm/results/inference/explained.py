"""Where the variance on the scale of η comes from (Nakagawa, Johnson and Schielzeth, 2017)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from hglm.errors import ModelError
from hglm.estimates import Estimates
from hglm.families import Normal
from hglm.families.proportions import BetaBinomial, BetaResponse
from hglm.families.truncated import Truncated
from hglm.formula import Design
from hglm.results.checks.diagnostics import FittedRows
from hglm.results.predicting.prediction import prior_variance, term_part
from hglm.solver import Data

# The variance of the latent response that each link thresholds.
_LATENT = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6}


@dataclass(frozen=True)
class Variances:
    """That of the fixed part over the rows, that of each term, and that of one observation."""

    fixed: float
    random: pd.Series
    residual: float

    @property
    def icc(self) -> pd.Series:
        """Each term's share of what the fixed part leaves."""
        return (self.random / (self.random.sum() + self.residual)).rename("icc")

    @property
    def rsquared(self) -> pd.Series:
        """The share of the fixed part, and that of the fixed and random parts together."""
        explained = self.fixed + self.random.sum()
        shares = {"marginal": self.fixed, "conditional": explained}
        return pd.Series(shares, name="rsquared") / (explained + self.residual)


def variances(estimates: Estimates, design: Design, data: Data) -> Variances:
    """Average each part over the fitted rows."""
    if estimates.second:
        raise ModelError(
            "Shares of the variance need a model with one predictor. This one has a second, for "
            "its zeros or its dispersion, so it has no icc or rsquared."
        )
    eta = design.fixed.dot(np.nan_to_num(estimates.beta))
    random = {}
    residual = _residual(estimates, design, data)
    if not np.isfinite(residual):
        raise ModelError(
            "This model's variance is infinite, so it has no shares of the variance (icc or "
            "rsquared)."
        )
    for k, (term, rows) in enumerate(zip(estimates.terms, design.groups, strict=True)):
        if term.kind.is_curve:
            if k == estimates.residual_term:
                raise ModelError(
                    f"The walk {term.label!r} leaves no residual, so there are no shares of the "
                    "variance (icc or rsquared)."
                )
            eta = eta + term_part(term, rows, credibility=False)
            continue
        term.check_level(estimates.family.link)
        variance = float(np.mean(prior_variance(estimates, design, term, rows)))
        if k == estimates.residual_term:
            residual += variance
        elif isinstance(term.distribution, Normal) or not variance:
            random[term.label] = variance
        else:
            random[term.label] = term.distribution.variance(variance)
    return Variances(float(eta.var()), pd.Series(random, dtype=float), residual)


def _residual(estimates: Estimates, design: Design, data: Data) -> float:
    """Give the variance of one observation on the scale of η."""
    family = estimates.family
    link = family.link.name
    if family.has_cuts:
        return _LATENT[link]
    rows = FittedRows(estimates, design, data)
    precision = rows.precision
    if link == "identity":
        return float(np.mean(family.row_variance(rows.mu, precision)))
    # For truncated counts η is that of the counts before their zeros were cut.
    mean = np.average(rows.mu if family.truncated else data.y, weights=precision, keepdims=True)
    if link == "log":
        # That of the log of a lognormal with the mean and the variance of an average row.
        whole = family.whole if isinstance(family, Truncated) else family
        return float(np.log1p(whole.row_variance(mean, precision.mean(keepdims=True)) / mean**2)[0])
    if link == "logit" and isinstance(family, BetaResponse):
        return _of_logit(mean[0], precision.mean())
    if link == "logit" and isinstance(family, BetaBinomial):
        return _LATENT[link] + _of_logit(mean[0], 1 / family.positive_alpha)
    if link in _LATENT and family.has_deviance:
        return float(_LATENT[link] * estimates.scale)
    raise ModelError(
        f"Under the {link} link a {family.name} response has no variance on the scale of η, the "
        "linear predictor, so icc and rsquared are undefined."
    )


def _of_logit(mean: float, precision: float) -> float:
    """Give ψ′(p μ) + ψ′(p (1 − μ)): the variance of the logit of a beta with the precision p."""
    return float(special.polygamma(1, [precision * mean, precision * (1 - mean)]).sum())
