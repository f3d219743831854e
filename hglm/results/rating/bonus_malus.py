"""A bonus-malus table, from the fitted distribution of the policies' effects."""

from itertools import product

import numpy as np
import pandas as pd
from scipy import special

from hglm._typing import Floats
from hglm.errors import ModelError
from hglm.estimates import Estimates, FittedTerm
from hglm.families import Distribution
from hglm.tariff.changes import positive

_NODES = 1_001
# The posterior is integrated wherever its log density is within this of its greatest.
_NEGLIGIBLE = 50.0
# Far more than anyone reads. Each may need an integral.
_MOST_CELLS = 100_000


def bonus_malus(
    estimates: Estimates,
    term: FittedTerm,
    most_years: int,
    most_claims: int,
    frequency: float | None,
) -> pd.DataFrame:
    """Give E[u | k claims in t years] / E[u], for the effect u = exp v of a policy.

    With an expected f claims a year, k is Poisson with mean t f u / E[u]. For gamma effects that
    gives (1 + k λ/φ) / (1 + t f λ/φ).
    """
    family = estimates.family
    if (
        family.name not in ("poisson", "quasipoisson")
        or family.link.name != "log"
        or estimates.second
    ):
        raise ModelError(
            "A bonus-malus table needs a plain Poisson or quasi-Poisson fit with the log link."
        )
    if term.columns != ("Intercept",) or term.kind.is_correlated or term.variances is not None:
        raise ModelError(
            f"A bonus-malus table needs independent effects with one λ, unlike {term.label!r}."
        )
    if (size := most_years * (most_claims + 1)) > _MOST_CELLS:
        raise ModelError(
            f"The bonus-malus table would have {size:,} entries, and may have {_MOST_CELLS:,}. "
            "Give fewer years= or claims=."
        )
    if frequency is None:
        if (totals := estimates.totals) is None:
            raise ModelError("Pass frequency=: this saved model does not know its own.")
        frequency = totals.actual / (totals.exposure or totals.weight or estimates.nobs)
    years = np.arange(1, most_years + 1)
    claims = np.arange(most_claims + 1)
    expected = positive(frequency, "frequency=") * years[:, None] / estimates.scale
    observed = claims / estimates.scale
    variance = float(term.covariance[0, 0])
    if term.distribution.name == "gamma" or not variance:
        factors = (1 + variance * observed) / (1 + variance * expected)
    else:
        factors = _posterior_means(term.distribution, variance, observed, expected[:, 0])
    return pd.DataFrame(factors, pd.Index(years, name="years"), pd.Index(claims, name="claims"))


def _posterior_means(
    distribution: Distribution, variance: float, observed: Floats, expected: Floats
) -> Floats:
    """Integrate u / E[u] over its posterior, for each expected count m and observed count k."""
    alpha = np.array([1 / variance])
    low, high = distribution.grid(alpha)[0][[0, -1]]
    log_mean = np.log(distribution.mean_exp(np.array(variance)))

    def log_posterior(v: Floats, k: float, m: float) -> Floats:
        with np.errstate(over="ignore"):
            return distribution.logpdf(v, alpha) + k * v - m * np.exp(v - log_mean)

    means = np.empty((len(expected), len(observed)))
    for (row, m), (column, k) in product(enumerate(expected), enumerate(observed)):
        # Many claims, or few where many were expected, carry the posterior past the prior's ends.
        v = np.linspace(low - np.log1p(m), high + log_mean + np.log1p((k + 1) / m), _NODES)
        heights = log_posterior(v, k, m)
        inside = v[heights > heights.max() - _NEGLIGIBLE]
        step = v[1] - v[0]
        v = np.linspace(inside[0] - step, inside[-1] + step, _NODES)
        means[row, column] = special.softmax(log_posterior(v, k, m)) @ np.exp(v - log_mean)
    return means
