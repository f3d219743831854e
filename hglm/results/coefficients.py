"""The estimates of a fit, under statsmodels' names."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hglm._typing import Floats
from hglm.errors import ModelError
from hglm.estimates import Estimates
from hglm.families import Normal
from hglm.formula import Design, DesignSpec
from hglm.results.base import NO_ROWS, Result
from hglm.results.dispersions import critical_value
from hglm.results.prediction import predict_mean
from hglm.results.training import Training


class Coefficients(Result):
    """The part of `HGLMResults` that reads the estimates."""

    def __init__(
        self,
        estimates: Estimates,
        spec: DesignSpec,
        design: Design | None,
        training: Training | None = None,
    ) -> None:
        super().__init__(spec, design)
        self._estimates, self._training = estimates, training

    def __getstate__(self) -> dict[str, Any]:
        # Partitions are a recipe for rows, which may hold all the data or need a cluster.
        return vars(self) if self._design else vars(self) | {"_training": None}

    @property
    def family(self) -> str:
        """The name of the response's family."""
        return self._estimates.family.name

    @property
    def link(self) -> str:
        """The name of the link."""
        return self._estimates.family.link.name

    @property
    def method(self) -> str:
        """The method: HL11, HL01, ML or EQL."""
        return self._estimates.method

    @property
    def nobs(self) -> int:
        """The number of rows fitted, without those that were missing or had no weight."""
        return self._estimates.nobs

    @property
    def converged(self) -> bool:
        """Whether the gradient vanished, to within a small fraction of a standard error."""
        return self._estimates.converged

    @property
    def boundary(self) -> list[str]:
        """The labels of the terms whose dispersion is zero or singular, or whose ρ is at a limit.

        Also "alpha" for a negative binomial that is Poisson, and "power" at 1.01 or 1.99.
        """
        own = list(self.family_params) if self._estimates.shape_on_bound else []
        return [term.label for term in self._estimates.terms if term.boundary] + own

    @property
    def params(self) -> pd.Series:
        """The fixed effects β. An aliased column has NaN."""
        return pd.Series(self._estimates.beta, index=list(self._spec.fixed.names), copy=True)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        return pd.Series(np.sqrt(self._estimates.covariance.diagonal()), index=self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """The Wald statistics, `params` over `bse`."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of `tvalues`, from the normal distribution."""
        return 2 * special.ndtr(-self.tvalues.abs())

    def cov_params(self) -> pd.DataFrame:
        """Give the covariance of `params`: the β block of H⁻¹, with the dispersions as known."""
        names = self.params.index
        return pd.DataFrame(self._estimates.covariance, index=names, columns=names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give Wald intervals for `params`.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        DataFrame
            The lower bounds in column 0, and the upper in column 1.
        """
        margin = critical_value(alpha) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    @property
    def scale(self) -> float:
        """The dispersion φ, in Var(y) = φ V(μ) / w. With a formula, its geometric mean."""
        return self._estimates.scale

    @property
    def pearson_scale(self) -> float:
        """Pearson's estimate of φ: X² given the effects, over `nobs` less `effective_df`.

        Where the dispersions are from moments it is `scale`, in which no row's own response has
        moved its effects.
        """
        return self._estimates.pearson_scale

    @property
    def balance(self) -> float:
        """The total of `predict` on the fitted rows over the actual total, both weighted."""
        totals = self._estimates.totals
        return totals.fitted / totals.actual if totals and totals.actual else np.nan

    @property
    def loading(self) -> float:
        """The factor by which `cap` and `rebalance` multiply predictions; if binomial, odds."""
        return self._estimates.loading.factor

    @property
    def dispersion_params(self) -> pd.Series:
        """The coefficients of log φ; with no formula, its intercept alone."""
        found = {p.detail: p.estimate for p in self._estimates.coefficients("scale")}
        return pd.Series(found or {"Intercept": np.log(self.scale)})

    @property
    def lambda_params(self) -> dict[str, pd.Series]:
        """The coefficients of log λ, for each term whose dispersion has a formula."""
        found = {t.label: self._estimates.coefficients(t.label) for t in self._estimates.terms}
        return {k: pd.Series({p.detail: p.estimate for p in x}) for k, x in found.items() if x}

    @property
    def rho(self) -> pd.Series:
        """The correlation parameter ρ of each CAR, SAR or AR1 term, by label."""
        values = {t.label: t.rho for t in self._estimates.terms if t.rho is not None}
        return pd.Series(values, dtype=float, name="rho")

    @property
    def family_params(self) -> dict[str, float]:
        """The family's own parameters, such as the Tweedie power."""
        return self._estimates.family.parameters

    @property
    def lambdas(self) -> pd.Series:
        """The dispersion λ of each scalar term, by label. With a formula, its geometric mean."""
        values = {t.label: t.covariance[0, 0] for t in self._estimates.terms if t.scalar}
        return pd.Series(values, dtype=float, name="lambda")

    @property
    def cov_re(self) -> dict[str, pd.DataFrame]:
        """The covariance of a level's effects, for each normal term."""
        return {
            t.label: pd.DataFrame(t.covariance, list(t.columns), list(t.columns), copy=True)
            for t in self._estimates.terms
            if isinstance(t.distribution, Normal)
        }

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """A table for each term, indexed by level.

        ``estimate`` is the mode of v, and ``se`` its standard error as a prediction, allowing for
        the uncertainty in β. Under a log link ``relativity`` is the factor that `predict` applies.
        ``lower`` and ``upper`` bound a 95% interval, for the relativity if there is one and
        otherwise for v. A conjugate term also has its ``weight``, its own ``experience`` and its
        credibility factor ``z``. For a term with slopes each of these is a group of columns.
        """
        return {term.label: term.table(self.link == "log") for term in self._estimates.terms}

    @property
    def llf(self) -> float:
        """The marginal log-likelihood p_v, with the effects integrated out.

        Where the dispersions are from moments, this and the other likelihoods and criteria are
        those of a quasi-likelihood, which all such fits to the same rows share.
        """
        return self._estimates.likelihoods.marginal

    @property
    def llf_restricted(self) -> float:
        """The restricted log-likelihood p_βv, with β integrated out too."""
        return self._estimates.likelihoods.restricted

    @property
    def hlik(self) -> float:
        """The h-likelihood log f(y | v) + log f(v), without the terms whose λ is zero."""
        return self._estimates.likelihoods.h

    @property
    def deviance(self) -> float:
        """The weighted deviance given the modes of the effects, not divided by φ."""
        return self._estimates.deviance

    @property
    def effective_df(self) -> float:
        """The degrees of freedom taken by fixed and random effects: the sum of the leverages."""
        return self._estimates.effective_df

    @property
    def df_modelwc(self) -> int:
        """The number of estimated parameters: fixed effects and dispersions."""
        return int(np.isfinite(self._estimates.beta).sum()) + sum(self._estimates.n_parameters)

    @property
    def aic(self) -> float:
        """−2 `llf` + 2 `df_modelwc`."""
        return -2 * self.llf + 2 * self.df_modelwc

    @property
    def bic(self) -> float:
        """−2 `llf` + log(`nobs`) `df_modelwc`."""
        return -2 * self.llf + float(np.log(self.nobs)) * self.df_modelwc

    @property
    def conditional_aic(self) -> float:
        """−2 log f(y | v) + 2 (`effective_df` + the response's estimated dispersions)."""
        e = self._estimates
        return -2 * e.likelihoods.conditional + 2 * (e.effective_df + e.n_parameters[0])

    @property
    def fittedvalues(self) -> pd.Series:
        """The means of the fitted rows at the modes of the effects."""
        return self._predict(lambda design: predict_mean(self._estimates, design, "mode"), None)

    def _mean(self, design: Design) -> Floats:
        return predict_mean(self._estimates, design, "credibility")

    def _coefficients(self) -> tuple[str, Floats, Mapping[str, Floats]]:
        effects = {t.label: t.effects(credibility=True)[:, :-1] for t in self._estimates.terms}
        return self.link, self._estimates.beta, effects

    def _aliases(self) -> Floats | None:
        return self._estimates.aliases

    def _loadings(self) -> dict[str, float]:
        return self._estimates.loading.parts

    def _record(self, intervals: bool) -> Estimates:
        matrix = self._estimates.hessian
        return replace(self._estimates, hessian=matrix.compact() if intervals and matrix else None)

    def _posed(self) -> Training:
        """Give the problem that was solved."""
        if self._training is None:
            raise ModelError(NO_ROWS)
        return self._training
