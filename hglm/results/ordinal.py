"""The result of an ordinal fit: how its public face differs from that of any other."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hglm._typing import Floats
from hglm.errors import ModelError
from hglm.families import choose
from hglm.families.ordinal import Ordinal
from hglm.formula import Design
from hglm.formula.constraints import constraints
from hglm.report.document import Document
from hglm.results.fit import HGLMResults
from hglm.results.inference import thresholds
from hglm.results.inference.parts import Part
from hglm.results.inference.reference import TestResult
from hglm.results.predicting import chances
from hglm.results.predicting.prediction import exceedances, predict_linear, predict_mean
from hglm.solver import Solution
from hglm.tariff import Tariff

_PREDICTIONS = ("mean", "cumulative", "score", "category", "linear")


class OrdinalResults(HGLMResults):
    r"""A fitted cumulative link model, $P(y \le k) = F(\theta_k - \eta)$.

    `hglm.fit` returns it for ``family="ordinal"``. It has the attributes and methods of
    `HGLMResults`. The `thresholds` θ take the place of the intercept, so `params` has none, and a
    positive coefficient makes the higher categories more likely.

    Residuals, `fittedvalues`, and the tables and charts of actual against expected are for the
    *score* of the response. That is its own value if it is a whole number, and otherwise the
    position of its category: 1, 2 and so on.
    """

    _n_hidden = 1

    @property
    def categories(self) -> list[Any]:
        """The response's categories from the lowest to the highest, with any empty ones."""
        return self._labels.tolist()

    @property
    def thresholds(self) -> pd.Series:
        """The thresholds θ, each named for the categories below and above it, as "low|medium"."""
        e = self._estimates
        names = thresholds.threshold_names(e, self._spec)
        return pd.Series(thresholds.thresholds(self._family, e.beta), names, name="threshold")

    def threshold_table(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the `thresholds` with their standard errors and Wald intervals.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        DataFrame
            By threshold: ``estimate``, ``se``, ``df``, ``lower`` and ``upper``.
        """
        return thresholds.threshold_table(self._reference(None), self._spec, alpha)

    @property
    def family_params(self) -> dict[str, float]:
        """Empty, because the family's own parameters are the `thresholds`."""
        return {}

    def predict(
        self,
        data: Any = None,
        effects: str = "credibility",
        *,
        exposure: Any = None,
        offset: Any = None,
        unseen: str = "prior",
        which: str = "mean",
    ) -> Any:
        """Predict the chance of each category.

        Parameters
        ----------
        data, effects, offset, unseen
            As in `HGLMResults.predict`.
        exposure : None
            An ordinal response has none.
        which : {"mean", "cumulative", "score", "category", "linear"}
            The chance of each category; the chance of that category or a lower one; the mean score;
            the most likely category; or η.

        Returns
        -------
        DataFrame or Series
            The first two kinds have a column for each of the `categories`. A row whose predictor is
            missing has NaN. A Dask DataFrame gives a Dask result.
        """
        which = choose("value of which=", which, _PREDICTIONS)
        _refuse_exposure(exposure)
        options = {"exposure": None, "offset": offset, "unseen": unseen}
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
        """Give intervals for each category's chance, or the range of a new response.

        They allow for the uncertainty of the thresholds, and for all that
        `HGLMResults.predict_interval` allows for.

        Parameters
        ----------
        data, kind, alpha, offset, effects
            As in `HGLMResults.predict_interval`.
        weights, exposure, seed
            An ordinal response has no exposure, and these intervals need no weights and no draws.

        Returns
        -------
        DataFrame
            Confidence intervals have the column groups ``mean``, ``lower`` and ``upper``, each with
            a column for each category. Prediction intervals have the most likely ``category``, and
            the ``lower`` and ``upper`` categories. A response lies from the one to the other with
            at least the chance that was asked for.
        """
        outcome = choose("kind of interval", kind, ("confidence", "prediction")) == "prediction"
        effects = choose("kind of effects", effects, ("credibility", "fixed"))
        _refuse_exposure(exposure)
        if outcome and effects == "fixed":
            raise ModelError(
                "effects='fixed' is for a chance, because a new response includes its random "
                "effects. Give kind='confidence', or leave out effects=."
            )
        table = self._tabulate(
            partial(self._ranges if outcome else self._intervals, effects=effects, alpha=alpha),
            data,
            offset=offset,
            groups=effects != "fixed",
            auxiliary=list(self._spec.auxiliary) * (effects != "fixed"),
        )
        return table.apply(self._labelled) if outcome else table

    def predict_total(self, data: Any, by: str | None = None, **columns: Any) -> pd.DataFrame:
        """Refuse, because categories do not add up."""
        raise ModelError(
            "An ordinal response has no total. For the expected number of rows in each category, "
            "add up the columns of predict."
        )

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
        """Estimate η, the chances or the mean score at each level of a factor.

        Parameters
        ----------
        name, by, at, alpha, ddf
            As in `HGLMResults.marginal_means`.
        scale : {"link", "response"}
            Without `which`, the first gives η measured from the mean of the thresholds, and the
            second gives the chance of each category at that η.
        which : {"mean", "cumulative", "score", "linear"}, optional
            As in `predict`. It takes the place of `scale`.

        Returns
        -------
        DataFrame
            By level, and for chances by category too: ``estimate``, ``se``, ``df``, ``lower`` and
            ``upper``.
        """
        on_response = choose("scale", scale, ("link", "response")) == "response"
        which = which or ("mean" if on_response else "linear")
        which = choose("value of which=", which, ("mean", "cumulative", "score", "linear"))
        scale = "link" if which == "linear" else "response"
        return super().marginal_means(
            name, by, at=at, scale=scale, which=which, alpha=alpha, ddf=ddf
        )

    def pairwise(
        self,
        name: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        *,
        which: str | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Compare every two of a factor's levels, in η or in the mean score.

        Parameters
        ----------
        name, by, **options
            As in `HGLMResults.pairwise`. Under the logit link ``scale="response"`` gives the ratio
            of the odds of a higher category, which is the same at every threshold.
        which : {"linear", "score"}, optional
            Whether to compare η, which is the default, or mean scores.

        Returns
        -------
        DataFrame
        """
        which = choose("value of which=", which or "linear", ("linear", "score"))
        return super().pairwise(name, by, which=which, **options)

    def simulate(self, n: int = 1, *, effects: str = "new", seed: Any = None) -> pd.DataFrame:
        """Draw categories for the fitted rows, as `HGLMResults.simulate` draws other responses."""
        return super().simulate(n, effects=effects, seed=seed).apply(self._labelled)

    def check_zeros(self, n: int = 199, *, seed: Any = 0) -> TestResult:
        """Refuse, because the thresholds already fit the share of every category."""
        raise ModelError("An ordinal model's thresholds fit the share of every category already.")

    # What `HGLMResults` asks for.

    def _predicted(self, design: Design, effects: str, which: str) -> dict[Any, Floats]:
        e = self._estimates
        name = self._spec.response_name
        if which == "score":
            return {name: predict_mean(e, design, effects)}
        if which == "linear":
            return {name: predict_linear(e, design, effects) - e.beta[0]}
        if which == "cumulative":
            found = self._by_score(chances.cumulative_chances(e, design, effects))
            return self._by_label(found.ffill().fillna(0.0))
        found = chances.chances(e, design, effects)
        if which == "category":
            return {name: np.array(self._family.scores)[found.argmax(axis=0)]}
        return self._by_label(self._by_score(found).fillna(0.0))

    def _presented(self, table: pd.DataFrame, which: str) -> Any:
        if which in ("mean", "cumulative"):
            return table
        column = super()._presented(table, which)
        return self._labelled(column) if which == "category" else column

    def _hypothesis(self, hypothesis: Any) -> Any:
        terms = self._spec.fixed.terms
        if isinstance(hypothesis, str) and hypothesis in terms and hypothesis != "Intercept":
            return hypothesis
        rows, target = constraints(hypothesis, self.params.index)
        return np.pad(rows, [(0, 0), (1, 0)]), target

    def _part_means(
        self, names: list[str], at: Any, which: str | None, on_response: bool, ddf: str | None
    ) -> Part:
        of_eta = super()._part_means(names, at, "linear", False, ddf)._replace(back=None)
        assert which is not None
        return of_eta if which == "linear" else thresholds.ordinal_part(of_eta, self._spec, which)

    def _bootstrapped(self) -> tuple[list[str], Any]:
        return [*self.params.index, *self.thresholds.index], _coefficients_and_thresholds

    def _tariff(self, data: Any) -> Tariff:
        raise ModelError(
            "An ordinal model gives chances, which are no product of relativities, so it has no "
            "tariff. Use predict for them, and relativities for each factor's table."
        )

    def _factor_outcomes(self, design: Design) -> pd.DataFrame:
        """Count the responses above the middle threshold, whose odds the relativities multiply."""
        middle = int(np.argmin(np.abs(self._family.cuts)))
        outcomes = self._outcomes(design)
        assert design.response is not None
        is_above = design.response > self._family.scores[middle]
        chance = exceedances(self._estimates, design, "credibility")[middle]
        volume = outcomes["volume"]
        own = outcomes.index
        return outcomes.assign(actual=volume * is_above[own], expected=volume * chance[own])

    def _row_deviances(self, design: Design) -> Floats:
        found = self._by_score(chances.chances(self._estimates, design, "credibility")).fillna(0.0)
        places = found.index.get_indexer(design.response)
        own = np.where(places < 0, 0.0, found.to_numpy()[places, np.arange(len(places))])
        with np.errstate(divide="ignore"):
            return -2 * np.log(own)

    def _document(self, alpha: float, full: bool) -> Document:
        document = super()._document(alpha, full)
        own = {"Thresholds": self.threshold_table(alpha).drop(columns="df")}
        tables = {"Fixed effects": document.tables["Fixed effects"], **own, **document.tables}
        page = document.page_tables and own | dict(document.page_tables)
        return replace(document, tables=tables, page_tables=page)

    # What the methods above share.

    @property
    def _family(self) -> Ordinal:
        return chances.ordinal_family(self._estimates)

    @property
    def _labels(self) -> pd.Series:
        return thresholds.categories(self._estimates, self._spec)

    def _by_score(self, values: Floats) -> pd.DataFrame:
        """Give an array over the fitted categories a row for every one; NaN for an empty one."""
        return pd.DataFrame(values, list(self._family.scores)).reindex(self._labels.index)

    def _by_label(self, table: pd.DataFrame) -> dict[Any, Floats]:
        return dict(zip(self.categories, table.to_numpy(), strict=True))

    def _labelled(self, scores: pd.Series) -> pd.Series:
        """Turn scores into the response's own values."""
        if not self._spec.sources.categories:
            return scores.astype("Int64")
        codes = self._labels.index.get_indexer(scores)
        values = pd.Categorical.from_codes(codes, self.categories, ordered=True)
        return pd.Series(values, scores.index, name=scores.name)

    def _intervals(self, design: Design, effects: str, alpha: float) -> dict[Any, Floats]:
        ends: tuple[chances.Ends, Floats | float]
        if effects == "fixed":
            ends = chances.ends_without_effects(self._reference(None), design, alpha)
        else:
            ends = chances.ends_with_effects(self._widened, design, alpha)
        lower, upper = chances.chance_intervals(self._family.link, *ends)
        mean = chances.chances(self._estimates, design, effects)
        return {
            (name, category): values
            for name, found in (("mean", mean), ("lower", lower), ("upper", upper))
            for category, values in self._by_label(self._by_score(found).fillna(0.0)).items()
        }

    def _ranges(self, design: Design, effects: str, alpha: float) -> dict[Any, Floats]:
        ends = chances.ends_with_effects(self._widened, design, alpha)[0]
        places = chances.likely_categories(self._family.link, ends, alpha)
        lower, upper = np.array(self._family.scores)[places]
        (likeliest,) = self._predicted(design, effects, "category").values()
        return {"category": likeliest, "lower": lower, "upper": upper}


def _refuse_exposure(exposure: Any) -> None:
    if exposure is not None:
        raise ModelError("An ordinal response has no exposure.")


def _coefficients_and_thresholds(solution: Solution) -> Floats:
    assert isinstance(solution.family, Ordinal)
    return np.append(solution.beta[1:], thresholds.thresholds(solution.family, solution.beta))
