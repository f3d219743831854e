"""The t and F distributions that estimates of the fixed effects are referred to."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from hglm._typing import Bools, Floats
from hglm.errors import ModelError
from hglm.estimates import Estimates
from hglm.results.inference.clustered import robust_statistic
from hglm.results.inference.dispersions import critical_value
from hglm.solver.solution import Sampling

# Below this eigenvalue of their correlations, constraints repeat each other.
_REDUNDANT = 1e-12
# From here a t is normal to eight digits, and its own quantiles lose theirs.
_NORMAL_FROM = 1e9
# With more degrees of freedom, a t's usual quantiles are within 0.001 of the normal ones.
MOST_SHOWN_DF = 10_000


@dataclass(frozen=True)
class TestResult:
    """A chi-squared test, an F test, or one by simulation. It prints as one line.

    Attributes
    ----------
    statistic, df, pvalue
        The statistic, its degrees of freedom, and the p-value.
    method : str
        What was compared, and with which reference distribution.
    df_denom : float or None
        For an F test, the denominator's degrees of freedom.
    """

    __test__ = False

    statistic: float
    df: int
    pvalue: float
    method: str
    df_denom: float | None = None

    def __repr__(self) -> str:
        degrees = f"{self.df:g}"
        if self.df_denom is not None:
            degrees += f" and {df_text(self.df_denom)}"
        # A test by simulation has no degrees of freedom.
        parts = [f"statistic = {self.statistic:.5g}", *[f"df = {degrees}"] * bool(self.df)]
        return f"{', '.join(parts)}, p-value = {self.pvalue:.3g} ({self.method})"


def df_text(df: float) -> str:
    """Write degrees of freedom to one decimal, or only say that they are very many."""
    return f">{MOST_SHOWN_DF}" if df > MOST_SHOWN_DF else f"{df:.1f}"


def t_quantile(alpha: float, df: Floats) -> Floats:
    """Give the quantile for a two-sided interval."""
    normal = critical_value(alpha)
    return np.where(
        df >= _NORMAL_FROM, normal, -special.stdtrit(np.minimum(df, _NORMAL_FROM), alpha / 2)
    )


def t_pvalue(t: Floats, df: Floats) -> Floats:
    """Give the two-sided p-value."""
    tail = special.stdtr(np.minimum(df, _NORMAL_FROM), -np.abs(t))
    return 2 * np.where(df >= _NORMAL_FROM, special.ndtr(-np.abs(t)), tail)


def f_pvalue(statistic: float, q: int, df: float) -> float:
    """Give the upper tail of F on q and df degrees of freedom, of which df may be infinite."""
    if df >= _NORMAL_FROM:
        return float(special.chdtrc(q, q * statistic))
    return float(special.fdtrc(q, df, statistic))


def t_table(estimate: Floats, variances: Floats, df: Floats, alpha: float) -> pd.DataFrame:
    """Tabulate ``estimate``, ``se``, ``df``, ``lower`` and ``upper``."""
    error = np.sqrt(np.maximum(variances, 0.0))
    df = np.where(error > 0, df, np.inf)
    margin = t_quantile(alpha, df) * error
    bounds = {"lower": estimate - margin, "upper": estimate + margin}
    return pd.DataFrame({"estimate": estimate, "se": error, "df": df, **bounds})


@dataclass(frozen=True)
class Reference:
    """β with its covariance V and, in a small design, what that is uncertain by.

    Each method takes linear combinations of β as the rows of a matrix L.
    """

    estimates: Estimates
    sampling: Sampling | None

    @property
    def covariance(self) -> Floats:
        """That of β, with zeros for a column that has no coefficient."""
        adjusted = self.sampling.adjusted if self.sampling else None
        return np.nan_to_num(self.estimates.covariance) if adjusted is None else adjusted

    def estimable(self, rows: Floats) -> Bools:
        """Mark the combinations that the fitted rows determine."""
        aliases = self.estimates.aliases
        if aliases is None:
            return ~rows[:, np.isnan(self.estimates.beta)].any(axis=1)
        return (np.abs(rows @ aliases.T) <= 1).all(axis=1)

    def df(self, rows: Floats, places: Sequence[int] | None = None) -> Floats:
        """Give each one's degrees of freedom, 2 (l' V l)² / Var(l' V l) (Satterthwaite, 1946).

        With `places`, L has only those columns.
        """
        if self.sampling is None:
            return np.full(len(rows), np.inf)
        if self.estimates.n_clusters:
            return np.full(len(rows), self.estimates.n_clusters - 1.0)
        own = slice(None) if places is None else np.ix_(places, places)
        variances = _forms(np.nan_to_num(self.estimates.covariance[own]), rows)
        noise = sum(_forms(part[own], rows) ** 2 for part in self.sampling.noise)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.clip(2 * variances**2 / noise, 1.0, self.most_df)

    @property
    def most_df(self) -> float:
        """Beside smooths, the rows less the effective number of fixed columns, Σ (1 − V P).

        Satterthwaite's rule exceeds that, as it takes each curve's variance for further data on φ.
        """
        e = self.estimates
        if e.penalty is None or e.scale_held:
            return np.inf
        shares = 1 - e.covariance.diagonal() * e.penalty
        return max(e.nobs - float(shares[e.estimated].sum()), 1.0)

    def table(self, rows: Floats, alpha: float) -> pd.DataFrame:
        """Give each one's ``estimate``, ``se``, ``df``, ``lower`` and ``upper``."""
        estimate = rows @ np.nan_to_num(self.estimates.beta)
        return t_table(estimate, _forms(self.covariance, rows), self.df(rows), alpha)

    def whitened(self, rows: Floats, target: Floats) -> tuple[Floats, Floats]:
        """Drop redundant constraints of L β = r, and give the rest a unit model covariance."""
        covariance = rows @ np.nan_to_num(self.estimates.model_covariance) @ rows.T
        errors = np.sqrt(covariance.diagonal())
        values, vectors = np.linalg.eigh(covariance / np.outer(errors, errors))
        kept = values > _REDUNDANT
        rotation = vectors.T / errors
        misses = rotation @ (rows @ np.nan_to_num(self.estimates.beta) - target)
        if not np.allclose(misses[~kept], 0, atol=1e-5 * (1 + np.abs(misses).max(initial=0))):
            raise ModelError("The constraints contradict each other.")
        change = rotation[kept] / np.sqrt(values[kept])[:, None]
        return change @ rows, change @ target

    def f_test(self, rows: Floats, target: Floats) -> TestResult:
        """Test L β = r by Wald's statistic over its q degrees of freedom."""
        rows, target = self.whitened(rows, target)
        if not (q := len(rows)):
            return TestResult(np.nan, 0, np.nan, "F", np.nan)
        misses = rows @ np.nan_to_num(self.estimates.beta) - target
        covariance = rows @ self.covariance @ rows.T
        if n_clusters := self.estimates.n_clusters:
            statistic = robust_statistic(self.estimates, misses, covariance) / q
        else:
            statistic = float(misses @ np.linalg.solve(covariance, misses) / q)
        name = "F, as chi-squared over its degrees of freedom"
        df = np.inf
        if self.sampling is not None and n_clusters:
            name = "F, on the clusters less one"
            df = n_clusters - 1.0
        elif self.sampling is not None:
            noise = rows @ self.sampling.noise @ rows.T
            if self.sampling.adjusted is None:
                name = "F, by Satterthwaite's method"
                df = min(_pooled_df(noise), self.most_df)
            else:
                name = "F, by Kenward and Roger's method"
                df, factor = _kenward_roger_df(noise)
                statistic *= factor
        return TestResult(statistic, q, f_pvalue(statistic, q, df), name, df)


def _forms(matrix: Floats, rows: Floats) -> Floats:
    return ((rows @ matrix) * rows).sum(axis=1)


def _pooled_df(noise: Floats) -> float:
    """Match the mean of F to that of q independent t² (Fai and Cornelius, 1996).

    They are taken along the axes of the noise itself, so the way that L is written does not matter.
    """
    axes = np.linalg.eigh(np.einsum("kab,kbc->ac", noise, noise))[1]
    shares = np.square(np.einsum("ai,kab,bi->ki", axes, noise, axes)).sum(axis=0) / 2  # 1 / df
    if shares.max() < 1 / _NORMAL_FROM:
        return np.inf
    if shares.max() >= 0.5:  # Such a t² has no mean.
        return max(1 / float(shares.max()), 1.0)
    return float(2 + len(shares) / (shares / (1 - 2 * shares)).sum())


def _kenward_roger_df(noise: Floats) -> tuple[float, float]:
    """Give the degrees of freedom m and the factor λ on F, in the symbols of their section 4."""
    q = noise.shape[1]
    a1 = float(np.square(np.trace(noise, axis1=1, axis2=2)).sum())
    a2 = float(np.square(noise).sum())
    if a2 < 1 / _NORMAL_FROM:
        return np.inf, 1.0
    if np.isclose(a1, q * a2):  # One stratum, as in a balanced design: F is exact.
        return 2 * q / a2, 1.0
    b = (a1 + 6 * a2) / (2 * q)
    g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
    c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
    rho = (1 - a2 / q) ** 2 * (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b)) / q
    m = float(4 + (q + 2) / (q * rho - 1))
    return m, m * (1 - a2 / q) / (m - 2)
