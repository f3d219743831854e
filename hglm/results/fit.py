"""The result of a fit: its public face. The modules beside this one do the computing."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import expit

from hglm._typing import Bools, Floats
from hglm.assembly.estimates import cluster_sampling
from hglm.errors import ModelError, whole_number
from hglm.estimates import Estimates, FittedTerm, Parameter
from hglm.families import Normal, choose
from hglm.formula import Design, DesignSpec
from hglm.formula.frame import Frame, is_partitioned
from hglm.formula.labels import Labels
from hglm.formula.selection import refuse
from hglm.plan.record import CHOICES
from hglm.plan.request import check_ddf
from hglm.report.document import Document
from hglm.results import tables
from hglm.results.base import NO_ROWS, Result
from hglm.results.checks import diagnostics
from hglm.results.checks import simulated_checks as checks
from hglm.results.inference import explained, marginal_means, simulation, wald
from hglm.results.inference.anova import anova
from hglm.results.inference.clustered import warn_of_model_based
from hglm.results.inference.dispersions import (
    dispersion_intervals,
    dispersion_table,
    second_coefficients,
)
from hglm.results.inference.kenward_roger import kenward_roger
from hglm.results.inference.parts import Part, part_means, read_part
from hglm.results.inference.reference import Reference, TestResult, t_pvalue, t_quantile
from hglm.results.inference.smooths import smooth_table
from hglm.results.inference.widening import widened
from hglm.results.predicting.estimability import undetermined_rows
from hglm.results.predicting.prediction import EFFECTS, PREDICTIONS, predict_mean
from hglm.results.predicting.renewal import History, renew
from hglm.results.predicting.totals import totals
from hglm.results.predicting.uncertainty import fixed_intervals, intervals
from hglm.results.rating.bonus_malus import bonus_malus
from hglm.results.rating.level_effects import level_effects
from hglm.results.rating.rating_tables import LevelEffects, Rating
from hglm.results.screening.screen import rows_of, screen_table
from hglm.results.screening.working import WorkingRows, are_fitted_rows
from hglm.results.training import Training
from hglm.solver import Outputs, Solution, solve
from hglm.solver.solution import Sampling
from hglm.tariff import Tariff

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class HGLMResults(Result):
    """A fitted hierarchical GLM, as returned by `hglm.fit` and `HGLM.fit`.

    Print `summary` for an overview. `relativities` and `random_effects` give the estimates by
    level, `predict` prices new rows, and `tariff` turns the fit into rating tables.

    Below, β is the fixed effects, v the random effects, φ the scale of the response, and λ the
    variance parameter of a random term. A term's label is its grouping, such as "postcode". The
    result is read-only, and every table that it gives is a fresh copy.
    """

    #: How many of the first coefficients are shown in another form, and not among `params`.
    _n_hidden = 0

    def __init__(
        self,
        estimates: Estimates,
        spec: DesignSpec,
        design: Design | None,
        training: Training | None = None,
        history: History | None = None,
    ) -> None:
        super().__init__(spec, design)
        self._estimates = estimates
        self._training = training
        self._history = history
        self._samplings = {self.ddf: estimates.sampling} if estimates.sampling else {}

    def __getstate__(self) -> dict[str, Any]:
        # Partitions are a recipe for rows, which may hold all the data or need a cluster.
        return vars(self) if self._design else vars(self) | {"_training": None}

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT converged"
        name = type(self).__name__
        return f"<{name}: {self._spec.formula}; {self.family}, {self.method}{state}>"

    # The estimates, under statsmodels' names.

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
        """The method of estimation: "HL11", "HL01", "ML" or "EQL"."""
        return self._estimates.plan.method.value

    @property
    def plan(self) -> pd.DataFrame:
        """How the fit was made: each ``choice``, with its ``reason``.

        The rows are "method", "scale", "integration", "cov_type", "ddf", "intervals",
        "prediction", "criteria" and "solver". The manual's page on the default fit explains them.
        """
        return self._estimates.plan.table()

    @property
    def evidence(self) -> pd.DataFrame:
        """After `hglm.discover`, each candidate term's ``evidence``, and whether it was ``kept``.

        The evidence is the gain in log-likelihood that the term offered the last time that the
        search tried it. If a column could not be a candidate, its ``note`` says why.
        """
        if self._estimates.selection is None:
            raise ModelError(
                "Only a fit from hglm.discover has evidence. For any other, use screen."
            )
        return self._estimates.selection.copy()

    @property
    def nobs(self) -> int:
        """The number of rows fitted, without those that had missing values or no weight."""
        return self._estimates.nobs

    @property
    def converged(self) -> bool:
        """Whether the fit reached its solution, to within a small fraction of a standard error."""
        return self._estimates.converged

    @property
    def boundary(self) -> list[str]:
        """The labels of the terms whose estimates are at the edge of their range.

        Usually this means that a term's variance is zero, because its levels differ by no more than
        chance. A term is also listed if its covariance matrix is singular, or its ρ is at a limit.

        The list has "alpha" if a negative binomial has reduced to the Poisson, "power" if the
        Tweedie power is at 1.01 or 1.99, and "scale" if a series or a map leaves no residual
        variance.
        """
        own = list(self.family_params) if self._estimates.shape_on_bound else []
        own += ["scale"] * self._estimates.scale_on_bound
        return [term.label for term in self._estimates.all_terms if term.boundary] + own

    @property
    def params(self) -> pd.Series:
        """The coefficients β of the fixed effects, followed by those of any smooths.

        They are on the scale of the link; see `relativities` for the factors. An aliased column has
        NaN.
        """
        return self._by_coefficient(self._estimates.beta)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`. A coefficient that ``restrict=`` holds has NaN."""
        errors = np.sqrt(self._covariance.diagonal())
        return self._by_coefficient(np.where(self._estimates.estimated, errors, np.nan))

    @property
    def tvalues(self) -> pd.Series:
        """The Wald statistics, `params` over `bse`."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of `tvalues`, from t distributions on `df` degrees of freedom."""
        return pd.Series(t_pvalue(self.tvalues.to_numpy(), self.df.to_numpy()), self.params.index)

    @property
    def ddf(self) -> str:
        """The method for `df`: "satterthwaite", "kenward-roger", "normal" or "clusters"."""
        return self._estimates.plan.ddf.value

    @property
    def df(self) -> pd.Series:
        """The degrees of freedom of each of `tvalues`; infinite for the normal distribution."""
        df = self._reference(None).df(np.eye(len(self._estimates.beta)))
        return self._by_coefficient(np.where(self._estimates.estimated, df, np.nan))

    @property
    def fe_params(self) -> pd.Series:
        """Another name for `params`, as in statsmodels' mixed models."""
        return self.params

    @property
    def cov_type(self) -> str:
        """The kind of standard errors: "conditional", "marginal" or "cluster".

        Conditional errors take the dispersions as known, and marginal ones allow for their
        uncertainty. "cluster" means that they are cluster-robust.
        """
        return self._estimates.plan.cov_type.value

    def cov_params(self) -> pd.DataFrame:
        """Give the covariance of `params`, of the kind that `cov_type` names."""
        names = self.params.index
        shown = self._covariance[self._n_hidden :, self._n_hidden :]
        return pd.DataFrame(shown, index=names, columns=names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give Wald intervals for `params`, from t distributions with `df` degrees of freedom.

        Parameters
        ----------
        alpha : float
            One minus the confidence level, so 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            The lower bounds in column 0, and the upper in column 1.
        """
        margin = t_quantile(alpha, self.df.to_numpy()) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    @property
    def smooths(self) -> pd.DataFrame:
        """Each smooth curve's effective degrees of freedom, and a test of whether it is flat.

        ``edf`` measures how much the curve bends, and is one for a straight line. ``most`` is the
        largest value that the basis allows; if ``edf`` is close to it, try a larger ``k``.
        ``statistic``, ``df`` and ``pvalue`` belong to the test, which is approximate.
        """
        return smooth_table(self._estimates, self._spec.fixed)

    @property
    def scale(self) -> float:
        """The dispersion φ of the response, in Var(y) = φ V(μ) / w.

        If φ has a formula, this is its geometric mean.
        """
        return self._estimates.scale

    @property
    def pearson_scale(self) -> float:
        """Pearson's estimate of φ. For counts, a value well above one suggests overdispersion.

        It is the sum of the squared Pearson residuals, given the random effects, divided by `nobs`
        less `effective_df`. If the dispersions were estimated from moments, each row's residual is
        taken from effects that leave out its own response. It is NaN if φ is zero.
        """
        return self._estimates.pearson_scale

    @property
    def balance(self) -> float:
        """The predicted total of the fitted rows, divided by their actual total.

        Both totals are weighted. To make the ratio exactly one, fit with ``rebalance=True``.
        """
        totals = self._estimates.totals
        return totals.fitted / totals.actual if totals and totals.actual else np.nan

    @property
    def loading(self) -> float:
        """The factor by which ``cap=`` and ``rebalance=`` multiply every prediction.

        It is one if you gave neither. In a binomial model it multiplies the odds.
        """
        return self._estimates.loading.factor

    @property
    def dispersion_params(self) -> pd.Series:
        """The coefficients of the ``dispersion=`` formula, for log φ or log α.

        If the model has no such formula, there is only an intercept, which is log φ.
        """
        own = (p for p in self._all_parameters if p.owner in ("scale", "alpha"))
        found = {p.detail: p.estimate for p in own if p.kind == "coefficient"}
        return pd.Series(found or {"Intercept": np.log(self.scale)})

    @property
    def zero_params(self) -> pd.Series:
        """The coefficients of the ``inflation=`` or ``hurdle=`` formula.

        They are for the log odds of a zero. The Series is empty if the model has no such formula.
        """
        own = second_coefficients(self._estimates, self._spec) if self._spec.has_zero_part else []
        return pd.Series({p.detail: p.estimate for p in own}, dtype=float)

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
    def range(self) -> pd.Series:
        """The range of each Matérn term, by label, in the units of its distances."""
        values = {t.label: t.range for t in self._estimates.terms if t.range is not None}
        return pd.Series(values, dtype=float, name="range")

    @property
    def family_params(self) -> dict[str, float]:
        """The family's own parameters, such as the Tweedie power."""
        return self._estimates.family.parameters

    @property
    def lambdas(self) -> pd.Series:
        """The dispersion λ of each random term that has one effect for each level, by label.

        It measures how much the levels differ, and is the variance of normal or gamma effects. If λ
        has a formula, this is its geometric mean. For terms with slopes, see `cov_re`.
        """
        values = {t.label: t.covariance[0, 0] for t in self._estimates.all_terms if t.scalar}
        return pd.Series(values, dtype=float, name="lambda")

    @property
    def cov_re(self) -> dict[str, pd.DataFrame]:
        """The covariance of a level's effects, for each normal term."""
        return {
            t.label: pd.DataFrame(t.covariance, list(t.columns), list(t.columns), copy=True)
            for t in self._estimates.all_terms
            if isinstance(t.distribution, Normal)
        }

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The estimated random effects: a dict with a table for each term, indexed by level.

        - ``relativity``, under a log link, is the factor that `predict` applies to the level.
        - ``estimate`` is the most likely value (the mode) of the effect v, on the link's scale.
        - ``se`` is its standard error of prediction. It allows for the uncertainty in β, but not in
          λ.
        - ``mean``, under other links, is the posterior mean of v, if that differs from the mode.
        - ``lower`` and ``upper`` are the ends of a 95% interval, for the relativity if there is one
          and otherwise for v. By default it allows for the uncertainty in λ, so it has some width
          even if λ is estimated as zero.
        - ``z``, for a conjugate term, is the level's credibility factor. ``experience`` is the
          level's own experience, and ``weight`` is the volume behind it.

        For a term with slopes, each of these is a group of columns. Terms in a formula for the
        zeros or the dispersion have labels such as "zero(g)" and "dispersion(g)".
        """
        parts = self._widened.parts
        return {
            term.label: term.table(part.family.link.name == "log", self._has_dummies(term.label))
            for part in parts
            for term in part.terms
        }

    def _has_dummies(self, label: str) -> bool:
        return any(group.label == label and group.has_dummies for group in self._spec.groups)

    @property
    def llf(self) -> float:
        """The marginal log-likelihood, with the random effects integrated out.

        If the dispersions were estimated from moments, this and the other likelihoods are
        quasi-likelihoods. Compare them only with those of other such fits to the same rows.
        """
        return self._estimates.likelihoods.marginal

    @property
    def solver(self) -> str:
        """The solver that was used: "cholesky" or "iterative"."""
        return self._estimates.plan.solver.value

    @property
    def llf_error(self) -> float:
        """The Monte Carlo error of `llf` and `llf_restricted`; zero if `solver` is Cholesky's."""
        return self._estimates.likelihood_error or 0.0

    @property
    def llf_restricted(self) -> float:
        """The restricted (REML) log-likelihood, with β integrated out as well as the effects."""
        return self._estimates.likelihoods.restricted

    @property
    def hlik(self) -> float:
        """The h-likelihood log f(y | v) + log f(v), without the terms whose λ is zero.

        It is NaN where φ is zero.
        """
        return self._estimates.likelihoods.h

    @property
    def deviance(self) -> float:
        """The weighted deviance, with the random effects at their modes. It is not divided by φ.

        Some models have no deviance of the usual kind, and give −2 log f(y | v) instead. They are
        those with a second predictor for the zeros or the dispersion, and the t, beta,
        beta-binomial, ordinal, truncated and linear negative binomial families.
        """
        return self._estimates.deviance

    @property
    def effective_df(self) -> float:
        """The degrees of freedom used by fixed and random effects: the sum of the leverages."""
        return self._estimates.effective_df

    @property
    def df_modelwc(self) -> int:
        """The number of estimated parameters: fixed effects, dispersions and smoothnesses."""
        n_fixed = sum(int(part.free_columns.sum()) for part in self._estimates.parts)
        return n_fixed + sum(self._estimates.n_parameters)

    @property
    def df_resid(self) -> int:
        """`nobs` less the number of fixed effects that were estimated with no penalty."""
        return self.nobs - int(self._estimates.free_columns.sum())

    @property
    def icc(self) -> pd.Series:
        """Each term's intraclass correlation.

        It is the term's share of the random and residual variance, on the scale of the linear
        predictor.
        """
        return self._variances().icc

    @property
    def rsquared(self) -> pd.Series:
        """Nakagawa's R², the share of the variance that the model explains.

        The "marginal" one counts only the fixed effects, and the "conditional" one counts the
        random effects too.
        """
        return self._variances().rsquared

    @property
    def aic(self) -> float:
        """Akaike's information criterion, −2 `llf` + 2 `df_modelwc`. Lower is better.

        It is NaN if it could not be compared with that of another fit. The row "criteria" of `plan`
        then says why.
        """
        return self._criterion(self.llf, 2 * self.df_modelwc)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, −2 `llf` + log(`nobs`) `df_modelwc`.

        Lower is better. It is NaN if `aic` is.
        """
        return self._criterion(self.llf, float(np.log(self.nobs)) * self.df_modelwc)

    @property
    def conditional_aic(self) -> float:
        """The conditional AIC, for judging predictions for the levels that were fitted.

        It is −2 log f(y | v) + 2 (`effective_df` + k), where k is the number of the response's
        dispersion parameters that were estimated. It is NaN if φ is zero, or if `aic` is NaN.
        """
        e = self._estimates
        return self._criterion(e.likelihoods.conditional, 2 * (e.effective_df + e.n_parameters[0]))

    @property
    def fittedvalues(self) -> pd.Series:
        """The means of the fitted rows, with the random effects at their modes.

        For premiums use `predict`, which averages over the uncertainty in the effects.
        """
        return self._predict(lambda design: predict_mean(self._estimates, design, "mode"), None)

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`. `residuals` has other kinds."""
        return self.residuals("response")

    # Prediction.

    def predict(
        self,
        data: Any = None,
        effects: str = "credibility",
        *,
        exposure: Any = None,
        offset: Any = None,
        unseen: str = "prior",
        which: str = "mean",
    ) -> pd.Series:
        """Predict the response.

        By default this gives each row's expected response over its own exposure, using the
        experience of its levels. Give ``exposure=1`` for rates.

        Parameters
        ----------
        data : DataFrame, optional
            The rows to predict. The default is the fitted rows. For a model that was built from
            arrays, give a pair ``(X, terms)``.
        effects : {"credibility", "mode", "population", "fixed"}
            How the random effects are used.

            - "credibility", the default, gives the posterior mean, which is the credibility
              premium.
            - "mode" sets each effect to its most likely value, as lme4 does.
            - "population" ignores the levels' own experience, and averages over the distribution of
              the effects, as for a new level.
            - "fixed" sets every random effect to zero.

            Under a named method with Laplace's approximation, "credibility" gives posterior means
            only for conjugate multiplicative terms, and uses the modes of the others.
        exposure, offset : str, array or float, optional
            The default is the column that was named at the fit.
        unseen : {"prior", "raise"}
            What to do with a new or missing level of a random term. "prior" predicts it as a level
            with no experience, and "raise" makes it an error.
        which : {"mean", "linear", "zero", "conditional", "dispersion"}
            What to predict.

            - "mean", the default, is the expected response.
            - "linear" is μ on the scale of the link. Under the log link it includes the exposure,
              and under any other it is per unit of exposure.
            - "zero" is the chance of the zero that ``inflation=`` or ``hurdle=`` models.
            - "conditional" is the mean of the response when that zero does not occur.
            - "dispersion" is each row's φ or α.

        Returns
        -------
        Series
            One value for each row, which is NaN if a predictor is missing. For a ``cbind`` response
            the mean is the probability of a success. A Dask DataFrame gives a Dask Series.
        """
        which = choose("value of which=", which, PREDICTIONS)
        if which == "zero" and not self._spec.has_zero_part:
            raise ModelError("which='zero' needs a model with inflation= or hurdle=.")
        options = {"exposure": exposure, "offset": offset, "unseen": unseen}
        return self._predict_as(data, effects, which, options)

    def predict_interval(
        self,
        data: Any = None,
        kind: str = "confidence",
        *,
        alpha: float = 0.05,
        weights: Any = None,
        exposure: Any = None,
        offset: Any = None,
        seed: Any = 0,
        effects: str = "credibility",
    ) -> pd.DataFrame:
        """Give intervals for each row's true mean, or for a new response.

        They allow for the joint uncertainty of the fixed and random effects. For an unseen level
        they include the variance between levels. The rows "cov_type", "ddf" and "intervals" of
        `plan` say how they allow for the uncertainty in the dispersions.

        Parameters
        ----------
        data, exposure, offset
            As in `predict`.
        kind : {"confidence", "prediction"}
            "confidence" gives an interval for the true mean. "prediction" gives one for a new
            response, which is wider because it includes the response's own variation.
        alpha : float
            One minus the confidence level, so 0.05 gives 95% intervals.
        weights : str, array or float, optional
            The precision weights of the new responses or, for ``cbind``, their numbers of trials.
            The default is the column that was named at the fit.
        seed : int or numpy Generator
            The seed for prediction intervals, which are simulated except in a linear mixed model.
        effects : {"credibility", "fixed"}
            "fixed" sets the random effects to zero, and gives a confidence band for the fixed
            effects alone, with the degrees of freedom of `ddf`. The data then need no grouping
            columns.

        Returns
        -------
        DataFrame
            For each row, the ``mean`` that `predict` gives, and the interval's ``lower`` and
            ``upper`` ends.
        """
        outcome = choose("kind of interval", kind, ("confidence", "prediction")) == "prediction"
        if choose("kind of effects", effects, ("credibility", "fixed")) == "fixed":
            if outcome:
                raise ModelError(
                    "effects='fixed' is for a mean, because a new response includes its random "
                    "effects. Give kind='confidence', or leave out effects=."
                )
            band = partial(fixed_intervals, self._reference(None), alpha=alpha)
            return self._tabulate(band, data, exposure=exposure, offset=offset, groups=False)
        if outcome and weights is None and data is not None:
            weights = self._spec.sources.weights_of_new_rows()
        rng = np.random.default_rng(seed) if outcome else None
        # A second predictor is in H beside the first, so even a mean's interval needs its design.
        with_scale = outcome or self._spec.second is not None
        return self._tabulate(
            lambda design: intervals(self._widened, design, alpha, rng),
            data,
            weights=weights,
            exposure=exposure,
            offset=offset,
            auxiliary=[x for x in ("scale", *self._spec.auxiliary) if with_scale or x != "scale"],
        )

    def predict_total(
        self,
        data: Any,
        by: str | None = None,
        *,
        weights: Any = None,
        exposure: Any = None,
        offset: Any = None,
    ) -> pd.DataFrame:
        """Predict the sum of the response over new rows, such as a reserve, with its error.

        Parameters
        ----------
        data : DataFrame
            The rows to add up. They must have no missing predictor or level.
        by : str, optional
            A column. Each of its values gets its own total.
        weights : str, array or float, optional
            The rows' precision weights; by default the column named at the fit.
        exposure, offset
            As in `predict`.

        Returns
        -------
        DataFrame
            The expected total, ``mean``, with three standard errors.

            - ``estimation_se`` is the parameter error. It covers the fixed and random effects, any
              unseen levels, and the uncertainty in λ, as in `predict_interval`.
            - ``process_se`` is the variation of the outcome about its true mean.
            - ``prediction_se`` combines the two.
        """
        weights = self._spec.sources.weights_of_new_rows() if weights is None else weights
        design = self._spec.apply(
            data,
            weights=weights,
            exposure=exposure,
            offset=offset,
            auxiliary=[
                "scale",
                *(x for x in self._spec.auxiliary if self._has_lambda_columns(x, data)),
            ],
            expect_new=True,
        )
        labels = (
            Labels.of(np.full(design.n_input, "total", dtype=object))
            if by is None
            else Frame(data).labels(by).in_natural_order()
        )
        refuse(
            ~design.kept | (labels.codes < 0),
            "A total cannot be formed: values are missing",
            design.input_index,
        )
        refuse(self._undetermined(design), "A total cannot be formed: no price", design.index)
        labels = labels.occurring()
        return totals(self._widened, design, data, labels.codes, labels.levels.rename(by))

    def update(
        self, data: Any, *, weights: Any = None, exposure: Any = None, offset: Any = None
    ) -> "HGLMResults":
        """Update the random effects with new experience, as at a renewal.

        The fixed effects and the dispersions keep their fitted values.

        Parameters
        ----------
        data : DataFrame
            Only the new rows, with their response. New levels of random terms are added. A fixed
            factor such as the year may have its next level, whose coefficient is estimated from
            these rows.
        weights, exposure, offset : str, array or float, optional
            By default the columns named at the fit.

        Returns
        -------
        HGLMResults
            A new result, which can be updated again. The standard errors of its effects take β as
            known, and its likelihoods are still those of the original fit.
        """
        past = self._history or self._design
        columns = {"weights": weights, "exposure": exposure, "offset": offset}
        estimates, spec, history = renew(self._tested, self._without_rows(), past, data, **columns)
        return type(self)(estimates, spec, None, history=history)

    def bonus_malus(
        self,
        term: str | None = None,
        *,
        years: int = 10,
        claims: int = 4,
        frequency: float | None = None,
    ) -> pd.DataFrame:
        """Give a bonus-malus table: how a policy's own claims should change its premium.

        Parameters
        ----------
        term : str, optional
            The label of the policies' effect, if the model has several terms.
        years, claims : int
            The largest number of years, and of claims, in the table.
        frequency : float, optional
            The policy's expected number of claims a year, from its other rating factors. The
            default is the fitted rows' claims per unit of exposure.

        Returns
        -------
        DataFrame
            A row for each number of years, and a column for each total number of claims. An entry
            is the policy's expected frequency, relative to that of a new policy.
        """
        sizes = whole_number("years", years, 1), whole_number("claims", claims, 0)
        return bonus_malus(self._estimates, self._term(term), *sizes, frequency)

    # Tests, intervals and simulation.

    def wald_test(self, hypothesis: Any) -> TestResult:
        """Test linear constraints on the fixed effects jointly, by chi-squared.

        With cluster-robust errors the p-value is that of `f_test`.

        Parameters
        ----------
        hypothesis : str, array, DataFrame or pair
            Give a term of the formula, such as ``"fuel"``, to test that all its coefficients are
            zero. Or give equations in the coefficients' names, such as ``"a = b, c = 0"``. A matrix
            R tests R β = 0, and a pair (R, r) tests R β = r. R needs a column for each coefficient,
            unless it is a DataFrame whose columns name some of them.

        Returns
        -------
        TestResult
        """
        wald.warn_of_base_levels(self._spec.fixed, [hypothesis])
        return wald.joint_test(self._estimates, self._spec.fixed, self._hypothesis(hypothesis))

    def wald_test_terms(self) -> pd.DataFrame:
        """Test each term's coefficients as a whole, by chi-squared. For interactions see `anova`.

        Returns
        -------
        DataFrame
            By term, the ``statistic``, its ``df`` and the ``pvalue``.
        """
        tests = wald.term_tests(self._estimates, self._spec.fixed)
        return tests.drop(list(self._spec.fixed.names[: self._n_hidden]), errors="ignore")

    def t_test(self, hypothesis: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate contrasts of the fixed effects, and test each by itself.

        Parameters
        ----------
        hypothesis : str, array, DataFrame or pair
            Equations or a matrix, as in `wald_test`.
        alpha : float
            One minus the confidence level, so 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            A row for each contrast, with its ``estimate``, ``se``, ``lower`` and ``upper``. ``z``
            and ``pvalue`` test it against its value in the hypothesis, by a t distribution with
            ``df`` degrees of freedom.
        """
        return wald.contrast_tests(
            self._reference(None), self._spec.fixed, self._hypothesis(hypothesis), alpha
        )

    def f_test(self, hypothesis: Any, *, ddf: str | None = None) -> TestResult:
        """Test linear constraints on the fixed effects jointly, by an F statistic.

        Parameters
        ----------
        hypothesis : str, array, DataFrame or pair
            As in `wald_test`.
        ddf : {"satterthwaite", "kenward-roger", "normal", "clusters"}, optional
            The method for the denominator's degrees of freedom, as in `hglm.fit`. The default is
            the fit's own. A fit with cluster-robust errors takes only "clusters" or "normal".

        Returns
        -------
        TestResult
        """
        wald.warn_of_base_levels(self._spec.fixed, [hypothesis])
        return wald.f_test(self._reference(ddf), self._spec.fixed, self._hypothesis(hypothesis))

    def anova(self, type: int = 3, ddf: str | None = None) -> pd.DataFrame:
        """Test each term as a whole, in a way that does not depend on the base levels.

        Parameters
        ----------
        type : {3, 2}
            Type III tests a term's marginal means, with other factors' levels weighted equally and
            other covariates at zero. Type II tests it given all terms that do not contain it.
        ddf : str, optional
            As in `f_test`.

        Returns
        -------
        DataFrame
            By term: ``F``, its ``df`` and ``df_denom``, and the ``pvalue``.
        """
        kind = {"2": 2, "II": 2, "3": 3, "III": 3}.get(str(type))
        if kind is None:
            raise ModelError(f"anova has type 2 or 3, not {type!r}.")
        reference = self._reference(ddf)
        # As in lmerTest, a linear model's type II hypotheses are those of least squares.
        own = reference.sampling or self._reference(None).sampling
        metric = np.nan_to_num(self._estimates.model_covariance)
        if own and self._estimates.family.quadratic:
            metric = own.unweighted
        return anova(reference, self._spec.fixed, kind, metric)

    def marginal_means(
        self,
        name: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        scale: str = "link",
        which: str | None = None,
        alpha: float = 0.05,
        ddf: str | None = None,
    ) -> pd.DataFrame:
        """Estimate the mean at each level of a factor, averaged over the other fixed factors.

        These are also called least-squares means. The other factors' levels have equal weights, and
        a nested factor is averaged within its parent. A boolean counts as a factor. Numeric columns
        are held at their means, random effects and offsets at zero, and the exposure at one.

        Parameters
        ----------
        name, by : str or list of str
            The columns of the factors. There is a mean for each combination of their levels. The
            two arguments differ only in `pairwise`, which compares the levels of `name` within each
            level of `by`.
        at : dict, optional
            Values at which to hold some columns, in place of their means or all their levels, as in
            ``{"age": [30, 50]}``.
        scale : {"link", "response"}
            The averages are always taken on the scale of the link. "response" then transforms them
            back, and also undoes a logarithm or a square root on the left side of the formula.
        which : {"mean", "linear", "zero", "conditional", "dispersion"}, optional
            What to estimate, as in `predict`. The default is "linear", which is for the μ of the
            main formula. With ``inflation=``, ``hurdle=`` or a truncated family, μ is not the mean
            of the response, so give "mean" for that; ``scale="response"`` warns unless you choose.
            Each formula is averaged on the scale of its own link, and the parts are then combined.
        alpha : float
            One minus the confidence level, so 0.05 gives 95% intervals.
        ddf : str, optional
            As in `f_test`.

        Returns
        -------
        DataFrame
            By level: ``estimate``, ``se``, ``df``, ``lower`` and ``upper``. A mean that involves an
            empty cell cannot be estimated, and is NaN.
        """
        on_response = choose("scale", scale, ("link", "response")) == "response"
        names = marginal_means.names_of(by) + marginal_means.names_of(name)
        part = self._part_means(names, at, which, on_response, ddf)
        table = marginal_means.marginal_means(part.reference, part.index, part.rows, alpha)
        if on_response:
            table = marginal_means.on_response(table, part.estimates, part.back)
        return table.rename_axis(columns=part.title)

    def pairwise(
        self,
        name: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        scale: str = "link",
        which: str | None = None,
        adjust: str = "tukey",
        alpha: float = 0.05,
        ddf: str | None = None,
    ) -> pd.DataFrame:
        """Compare each pair of a factor's `marginal_means`, within each level of `by`.

        Parameters
        ----------
        name, by, at, which, alpha, ddf
            As in `marginal_means`.
        scale : {"link", "response"}
            "link" gives differences on the scale of the link. "response" gives ratios under the log
            link or for a response ``log(y)``, and odds ratios under the logit link.
        adjust : {"tukey", "holm", "none"}
            How the p-values and intervals allow for the number of comparisons within each level of
            `by`. With "holm", the intervals are Bonferroni's.

        Returns
        -------
        DataFrame
            By pair: ``estimate``, ``se``, ``df``, ``lower``, ``upper``, ``t`` and ``pvalue``. A
            difference that ``restrict=`` holds has no test.
        """
        on_response = choose("scale", scale, ("link", "response")) == "response"
        adjust = choose("adjustment", adjust, ("tukey", "holm", "none"))
        within = marginal_means.names_of(by)
        names = within + marginal_means.names_of(name)
        part = self._part_means(names, at, which, on_response, ddf)
        link = part.estimates.family.link.name
        base = marginal_means.base_of_ratios(link, part.back) if on_response else None
        table = marginal_means.pairwise(
            part.reference, part.index, part.rows, len(within), adjust, base, alpha
        )
        return table.rename_axis(columns=part.title)

    def dispersions(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Give every estimated dispersion parameter with its standard error and an interval.

        This may take as long as the fit, because it fits the model again unless the summary already
        shows these errors.

        Parameters
        ----------
        alpha : float
            One minus the confidence level, so 0.05 gives 95% intervals.
        method : {"wald", "profile"}
            "wald" is quick, and works on the log scale for a variance. "profile" gives the values
            that a likelihood-ratio test would not reject. It takes about twenty fits for each
            parameter, and works for a variance of zero too.

        Returns
        -------
        DataFrame
            The ``estimate``, ``se``, ``lower`` and ``upper`` of each parameter. For a term g, the
            rows are named as follows.

            - "g" is its λ. With slopes, "g[x]" is a variance and "g[Intercept, x]" a correlation.
            - "g[rho]" and "g[range]" belong to its correlation structure.
            - "scale", "power", "alpha" and "tail" belong to the response's family.
            - "log scale[x]" and "log g[x]" are coefficients of a dispersion formula.

            The coefficients of a second predictor come first, and always have Wald's interval.
        """
        profiled = choose("method", method, ("wald", "profile")) == "profile"
        table = dispersion_intervals(self._estimates, self._posed, alpha, profiled)
        if second := second_coefficients(self._estimates, self._spec):
            quantile = float(t_quantile(alpha, np.array(self._estimates.cluster_df)))
            return pd.concat([dispersion_table(second, quantile), table])
        return table

    def simulate(self, n: int = 1, *, effects: str = "new", seed: Any = None) -> pd.DataFrame:
        """Draw responses for the fitted rows from the fitted model.

        Parameters
        ----------
        n : int
            The number of sets of responses to draw.
        effects : {"new", "mode"}
            "new" draws new random effects for each set, and "mode" keeps the estimated ones.
        seed : int or numpy Generator, optional
            The same seed gives the same draws.

        Returns
        -------
        DataFrame
            A column for each set, in the units of the response; for ``cbind``, the successes.
        """
        design = self._rows()
        fresh = choose("kind of effects", effects, ("new", "mode")) == "new"
        n = whole_number("n", n, 1)
        return simulation.simulate(self._estimates, design, self._posed().problem, fresh, n, seed)

    def bootstrap(
        self, n: int = 200, *, seed: Any = None, verbose: bool | None = None
    ) -> pd.DataFrame:
        """Refit the model to responses simulated from it: the parametric bootstrap.

        Parameters
        ----------
        n, seed
            As in `simulate`.
        verbose : bool, optional
            Whether to show a progress bar. By default a terminal does.

        Returns
        -------
        DataFrame
            A row for each fit, with `params` and the rows of `dispersions` as columns. A fit that
            fails gives a row of NaN, and a warning counts these.
        """
        n = whole_number("n", n, 1)
        warn_of_model_based("The parametric bootstrap", "Use conf_int.", self._estimates)
        fitted = self._estimates, self._rows(), self._posed()
        return simulation.bootstrap(*fitted, *self._bootstrapped(), n, seed, verbose)

    # Checks of the model. Plots need the ``plot`` extra.

    def screen(
        self, data: Any, columns: Sequence[str] | None = None, *, pairs: bool = True, **given: Any
    ) -> pd.DataFrame:
        """Rank the terms that you could add to this model, from its residuals and with no refit.

        Parameters
        ----------
        data : DataFrame
            Rows with their response, and with the columns to try. They may be the fitted rows, or
            others.
        columns : list of str, optional
            The columns to try. The default is all but the response, exposure, weights and offsets.
        pairs : bool
            Whether to try the interaction of each pair of columns too.
        **given
            `weights`, `exposure` or `offset`, if these were arrays at the fit.

        Returns
        -------
        DataFrame
            A row for each term, with the best first, written as you would add it to the formula.
            ``evidence`` is roughly the gain in log-likelihood. ``pvalue`` is that of a single test,
            with no allowance for the number of terms tried. Each term is judged by itself, so two
            columns that carry the same information both rank high.
        """
        if not self._spec.fixed.terms and not self._spec.sources.response:
            raise ModelError("screen needs a model with a formula.")
        design, usable = self._usable(data, given, with_scale=True)
        frame = rows_of(design, data, np.flatnonzero(usable)[design.rows])
        rows = WorkingRows.of(self._estimates, design, are_fitted_rows(self._estimates, design))
        names = [columns] if isinstance(columns, str) else columns
        return screen_table(design, self.smooths, rows, frame, names, pairs)

    def check_zeros(self, n: int = 199, *, seed: Any = 0) -> TestResult:
        """Test by simulation whether the data have more or fewer zeros than the model gives.

        Parameters
        ----------
        n : int
            The number of data sets to simulate. The model is refitted to each.
        seed : int or numpy Generator
            The seed of the draws.

        Returns
        -------
        TestResult
            Its ``statistic`` is the number of zeros over the number expected. If that is
            significantly above one, try a negative binomial family, and then ``inflation=``. If it
            is below one, try ``hurdle=``.
        """
        return self._simulated_test(checks.zeros_ratio, "zeros over expected", True, n, seed)

    def check_dispersion(
        self, term: str | None = None, n: int = 199, *, seed: Any = 0
    ) -> TestResult:
        """Test by simulation whether the responses vary as the model says.

        Parameters
        ----------
        term : str, optional
            A random term's label, to test whether its levels differ in how variable they are.
        n, seed
            As in `check_zeros`.

        Returns
        -------
        TestResult
            Its ``statistic`` is about one if the model holds. If it is significantly above one, try
            a family with more variance or, if you gave a `term`, a random effect in
            ``dispersion=``.
        """
        if term is None:
            return self._simulated_test(
                checks.variance_ratio, "variance over expected", True, n, seed
            )
        label = self._label(term)
        levels = self._rows().groups[[x.label for x in self._spec.groups].index(label)].codes
        if levels.ndim > 1:
            raise ModelError(f"A row has several levels of {label!r}.")
        name = f"differences in variance between the levels of {label}"
        return self._simulated_test(partial(checks.unevenness, levels), name, False, n, seed)

    def residuals(self, kind: str = "deviance", *, seed: Any = 0) -> pd.Series:
        """Give the residuals of the fitted rows, at the modes of the effects.

        Parameters
        ----------
        kind : {"deviance", "pearson", "response", "quantile"}
            Deviance and Pearson residuals are weighted but not divided by √φ, as in statsmodels.
            Response residuals are the response less its fitted mean, and only they include any
            loading, or the part of a response above a cap. Quantile residuals are standard normal
            if the model holds, even for small counts, so they are the best for plots. If φ is zero,
            they are a series' standardised innovations.
        seed : int or numpy Generator
            The seed for quantile residuals, which have a random part if the response is discrete.

        Returns
        -------
        Series
        """
        kind = choose("kind of residual", kind, ("deviance", "pearson", "response", "quantile"))
        return pd.Series(self._fitted_rows().residuals(kind, seed), self._rows().index, name=kind)

    @property
    def leverages(self) -> pd.Series:
        """Each fitted row's leverage: how much its response pulls its own fitted value.

        The leverages cover both fixed and random effects, and add up to `effective_df`.
        """
        return pd.Series(self._fitted_rows().leverages(), self._rows().index, name="leverage")

    def plot_checks(self, axes: Any = None, *, seed: Any = 0) -> Any:
        """Draw Lee and Nelder's model-checking panel.

        The residuals should show no trend in level or in spread, and be normal. They are quantile
        residuals, or for a quasi family standardised deviance residuals.

        Parameters
        ----------
        axes : four matplotlib Axes, optional
            Where to draw; by default a new figure.
        seed : int or numpy Generator
            As in `residuals`.

        Returns
        -------
        array of matplotlib Axes
        """
        return diagnostics.plot_checks(self._fitted_rows(), axes, seed)

    def plot_effects(
        self, term: str | None = None, ax: "Axes | None" = None, *, column: str | None = None
    ) -> "Axes":
        """Plot a term's effects with their 95% intervals: by rank, or along ordered levels.

        If there are many levels, only 400 of them have their interval drawn.

        Parameters
        ----------
        term : str, optional
            The term's label, if the model has several.
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.
        column : str, optional
            For a term with slopes, which effect to plot. The default is the first.

        Returns
        -------
        matplotlib Axes
        """
        label = self._term(term).label
        part, own = next((x, t) for x in self._widened.parts for t in x.terms if t.label == label)
        log_link = part.family.link.name == "log"
        return diagnostics.plot_effects(own, column, log_link, self._has_dummies(label), ax)

    def plot_map(self, term: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """Plot the effects of a Matérn term at their places, as `random_effects` has them.

        Parameters
        ----------
        term : str, optional
            The term's label, if the model has several maps.
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib Axes
        """
        return diagnostics.plot_map(self._estimates, term, ax)

    def plot_distribution(
        self,
        term: str | None = None,
        ax: "Axes | None" = None,
        *,
        column: str | None = None,
        seed: Any = 0,
    ) -> "Axes":
        """Plot a term's effects against the quantiles of their assumed distribution.

        Estimates are shrunk, so they would always look too narrow. This plots one draw of each
        effect given the data instead, which under the model has the assumed distribution.

        Parameters
        ----------
        term, ax, column
            As in `plot_effects`.
        seed : int or numpy Generator
            The seed of the draws.

        Returns
        -------
        matplotlib Axes
        """
        return diagnostics.plot_distribution(self._term(term), column, ax, seed)

    def plot_credibility(self, term: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """Plot the credibility factor z of a conjugate term's levels against their exposure.

        Parameters
        ----------
        term, ax
            As in `plot_effects`.

        Returns
        -------
        matplotlib Axes
        """
        return diagnostics.plot_credibility(self._term(term), ax)

    # What `Result` asks for, and what the methods above share.

    def _by_coefficient(self, values: Floats) -> pd.Series:
        return pd.Series(values, list(self._spec.fixed.names), copy=True).iloc[self._n_hidden :]

    def _predict_as(self, data: Any, effects: str, which: str, options: dict[str, Any]) -> Any:
        """Build the design that a kind of prediction needs, and predict it."""
        effects = choose("kind of effects", effects, EFFECTS)
        if is_partitioned(data):
            from hglm.partitioned.tables import predict_lazily

            estimates = replace(self._estimates, hessian=None, working=None)
            bare = type(self)(estimates, self._spec, None)
            predict = partial(bare._predict_as, effects=effects, which=which, options=options)
            return predict_lazily(predict, data, options)
        population = effects == "population"
        terms = () if effects == "fixed" else self._estimates.terms
        table = self._tabulate(
            partial(self._predicted, effects=effects, which=which),
            data,
            **options,
            groups=effects in ("credibility", "mode")
            or any(term.kind.is_correlated for term in terms),
            expect_new=population,
            auxiliary=[
                term.label
                for term in terms
                if isinstance(term.distribution, Normal)
                and (population or (term.posterior and self._has_lambda_columns(term.label, data)))
            ]
            + ["scale"] * (which == "dispersion"),
        )
        return self._presented(table, which)

    def _predicted(self, design: Design, effects: str, which: str) -> dict[Any, Floats]:
        return {self._spec.response_name: PREDICTIONS[which](self._estimates, design, effects)}

    def _presented(self, table: pd.DataFrame, which: str) -> Any:
        return table[self._spec.response_name]

    def _hypothesis(self, hypothesis: Any) -> Any:
        """Turn a hypothesis about `params` into one about all the coefficients."""
        return hypothesis

    def _bootstrapped(self) -> tuple[list[str], Callable[[Solution], Floats]]:
        """Name the coefficients that a bootstrap gives, and say how to read them off a refit."""
        second = second_coefficients(self._estimates, self._spec)
        return [*self.params.index, *(x.name for x in second)], attrgetter("beta")

    def _criterion(self, likelihood: float, penalty: float) -> float:
        comparable = self._estimates.plan.criteria.value != "none"
        return -2 * likelihood + penalty if comparable else np.nan

    def _mean(self, design: Design) -> Floats:
        return predict_mean(self._estimates, design, "credibility")

    def _undetermined(self, design: Design) -> Bools:
        rows = super()._undetermined(design)
        second = self._estimates.second
        if second is None or second.aliases is None or design.second is None:
            return rows
        return rows | undetermined_rows(design.second, second.beta, second.aliases)

    def _part_means(
        self, names: list[str], at: Any, which: str | None, on_response: bool, ddf: str | None
    ) -> Part:
        which = read_part(which, self._estimates, self._spec, on_response)
        return part_means(self._reference(ddf), self._spec, self._means, names, at, which)

    def _fixed_rating(self) -> Rating:
        e = self._estimates
        return Rating(self.link, e.beta, {}, e.covariance, e.aliases, e.separated, e.loading.parts)

    def _rating(self, data: Any) -> Rating:
        reference = self._reference(None)
        return replace(super()._rating(data), covariance=self._covariance, reference=reference)

    def _tariff(self, data: Any) -> Tariff:
        zero = self._estimates.second if self._spec.has_zero_part else None
        varies = zero is not None and (
            bool(zero.terms) or list(self.zero_params.index) != ["Intercept"]
        )
        if varies or self._estimates.family.truncated:
            raise ModelError(
                "With truncated counts, or a chance of zero that varies between rows, the mean is "
                "no product of relativities, so it cannot be written as a tariff. Use predict for "
                "prices, and relativities for the tables of the main formula."
            )
        tariff = super()._tariff(data)
        return (
            tariff
            if zero is None
            else tariff.load(float(expit(-zero.beta[0])), "Chance of no extra zero")
        )

    def _level_effects(self, data: Any) -> dict[str, list[LevelEffects]]:
        terms = zip(self._widened.terms, self._spec.groups, strict=True)
        return {x.label: level_effects(self._estimates, x, group, data) for x, group in terms}

    def _record(self, intervals: bool) -> Estimates:
        matrix = self._widened.hessian
        kept = matrix.compact() if intervals and matrix else None
        return replace(self._widened, hessian=kept, sampling=self._reference(None).sampling)

    @cached_property
    def _widened(self) -> Estimates:
        """The estimates with all that intervals for effects and predictions need."""
        return widened(self._estimates, self._spec)

    @property
    def _tested(self) -> Estimates:
        """The estimates with all that their tests need."""
        return replace(self._estimates, sampling=self._reference(None).sampling)

    @property
    def _covariance(self) -> Floats:
        """That of β: Kenward and Roger's, if the fit asked for their method."""
        covariance = self._estimates.covariance
        sampling = self._estimates.sampling
        if sampling is None or sampling.adjusted is None:
            return covariance
        return np.where(np.isnan(covariance), np.nan, sampling.adjusted)

    def _reference(self, ddf: str | None) -> Reference:
        """Give what the tests take, for a method or by default for the fit's."""
        ddf = self.ddf if ddf is None else choose("ddf", ddf, CHOICES["ddf"])
        check_ddf(ddf, self.cov_type == "cluster")
        if ddf != "normal" and ddf not in self._samplings:
            self._samplings[ddf] = self._sampling(ddf)
        return Reference(self._estimates, self._samplings.get(ddf))

    def _sampling(self, ddf: str) -> Sampling:
        if ddf == "clusters":
            return cluster_sampling(self._estimates)
        if ddf == "kenward-roger":
            return kenward_roger(self._estimates, self._design)
        training = self._posed()
        found = solve(training.problem, training.options, Outputs(sampling=True)).sampling
        assert found is not None
        return found.of_first(len(self._estimates.beta))

    def _simulated_test(
        self, statistic: checks.Statistic, name: str, two_sided: bool, n: int, seed: Any
    ) -> TestResult:
        fitted = self._estimates, self._rows(), self._posed()
        return checks.simulated_test(
            *fitted, statistic, name, two_sided, whole_number("n", n, 1), seed
        )

    @property
    def _all_parameters(self) -> list[Parameter]:
        return [*second_coefficients(self._estimates, self._spec), *self._estimates.parameters]

    def _variances(self) -> explained.Variances:
        return explained.variances(self._estimates, self._rows(), self._posed().problem.data)

    def _posed(self) -> Training:
        """Give the problem that was solved."""
        if self._training is None:
            raise ModelError(NO_ROWS)
        return self._training

    def _document(self, alpha: float, full: bool) -> Document:
        return tables.full_report(self, alpha) if full else tables.summary(self, alpha)

    def _has_lambda_columns(self, label: str, data: Any) -> bool:
        """Tell whether new rows have the columns of a term's formula for λ, if it has one."""
        formula = self._spec.auxiliary.get(label)
        if formula is None or data is None or not formula.columns:
            return False
        frame = Frame(data)
        return all(map(frame.find, formula.columns)) and not frame.gaps(formula.needed)

    def _term(self, label: str | None) -> FittedTerm:
        terms = {term.label: term for term in self._estimates.all_terms}
        return terms[label if label in terms else self._label(label)]

    def _fitted_rows(self) -> diagnostics.FittedRows:
        return diagnostics.FittedRows(self._estimates, self._rows(), self._posed().problem.data)
