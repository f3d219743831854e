"""Where the variance on the scale of η comes from (Nakagawa, Johnson and Schielzeth, 2017)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hglm.errors import ModelError
from hglm.estimates import Estimates
from hglm.families import Normal
from hglm.formula import Design
from hglm.results.predicting.prediction import prior_variance, row_precision, term_part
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
    if estimates.second or not estimates.family.has_deviance:
        raise ModelError("Shares of the variance need an exponential family, and one predictor.")
    eta = design.fixed.dot(np.nan_to_num(estimates.beta))
    random = {}
    for term, rows in zip(estimates.terms, design.groups, strict=True):
        if term.kind.is_curve:
            eta = eta + term_part(term, rows, credibility=False)
            continue
        variance = float(np.mean(prior_variance(estimates, design, term, rows)))
        is_lambda = isinstance(term.distribution, Normal) or not variance
        random[term.label] = variance if is_lambda else term.distribution.variance(variance)
    return Variances(
        float(eta.var()), pd.Series(random, dtype=float), _residual(estimates, design, data)
    )


def _residual(estimates: Estimates, design: Design, data: Data) -> float:
    family = estimates.family
    link = family.link.name
    if link in _LATENT:
        return float(_LATENT[link] * estimates.scale)
    precision = row_precision(estimates, design, data.weights)
    if family.quadratic:
        return float(np.mean(1 / precision))
    if link != "log":
        raise ModelError(f"Under the {link} link an observation has no variance on the scale of η.")
    # That of the log of a lognormal with the mean and the variance of an average row.
    mean = np.average(data.y, weights=precision, keepdims=True)
    return float(np.log1p(family.row_variance(mean, precision.mean(keepdims=True)) / mean**2)[0])
