"""A bonus-malus table, from the fitted distribution of the policies' effects."""

import numpy as np
import pandas as pd
from scipy import special

from hglm.errors import ModelError
from hglm.estimates import Estimates, FittedTerm
from hglm.tariff.changes import positive

_NODES = 20_001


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
        alpha = np.array([1 / variance])
        ends = term.distribution.grid(alpha)[0][[0, -1]]
        # Many claims carry the posterior past where the prior has ended.
        v = np.linspace(ends[0], 2 * ends[1] - min(ends[0], 0.0), _NODES)
        log_prior = term.distribution.logpdf(v, alpha)
        v -= np.log(term.distribution.mean_exp(np.array(variance)))
        factors = np.empty((len(years), len(claims)))
        for row, own in zip(factors, expected, strict=True):
            with np.errstate(over="ignore"):
                weights = special.softmax(
                    log_prior + observed[:, None] * v - own * np.exp(v), axis=1
                )
            row[:] = weights @ np.exp(np.minimum(v, 700))
    return pd.DataFrame(factors, pd.Index(years, name="years"), pd.Index(claims, name="claims"))
