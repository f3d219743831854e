"""The result of a fit."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hglm.families import Normal, choose
from hglm.formula.frame import Frame, is_partitioned
from hglm.formula.labels import Labels
from hglm.formula.selection import refuse
from hglm.report.document import Document
from hglm.results import tables
from hglm.results.diagnostics import Diagnostics
from hglm.results.inference import Inference
from hglm.results.prediction import EFFECTS, predict_mean
from hglm.results.renewal import History, renew
from hglm.results.uncertainty import intervals, totals


class HGLMResults(Inference, Diagnostics):
    """A fitted hierarchical GLM, as returned by `hglm.fit` and `HGLM.fit`.

    It is read-only: every table is a fresh copy.
    """

    _history: History | None = None

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT converged"
        return f"<HGLMResults: {self._spec.formula}; {self.family}, {self.method}{state}>"

    def predict(
        self,
        data: Any = None,
        effects: str = "credibility",
        *,
        exposure: Any = None,
        offset: Any = None,
        unseen: str = "prior",
    ) -> pd.Series:
        """Predict the response.

        Parameters
        ----------
        data : DataFrame, optional
            The rows to predict; by default those that were fitted. For a model built from arrays,
            a pair ``(X, terms)``.
        effects : {"credibility", "mode", "population"}
            Use posterior means for conjugate multiplicative terms and modes for others; use modes
            for all; or integrate the effects out.
        exposure, offset : str, array or float, optional
            By default the columns named at the fit. ``exposure=1`` gives rates.
        unseen : {"prior", "raise"}
            Whether a new or missing level gets the prior or is an error.

        Returns
        -------
        Series
            One mean for each row, over its exposure; NaN where a predictor is missing. For
            ``cbind`` responses it is the probability. A Dask DataFrame gives a Dask Series.
        """
        effects = choose("kind of effects", effects, EFFECTS)
        if is_partitioned(data):
            from hglm.partitioned.tables import predict_lazily

            bare = HGLMResults(self._record(intervals=False), self._spec, None)
            options = {"effects": effects, "exposure": exposure, "offset": offset, "unseen": unseen}
            return predict_lazily(partial(bare.predict, **options), data, options, self._spec)
        population, terms = effects == "population", self._estimates.terms
        return self._predict(
            lambda design: predict_mean(self._estimates, design, effects),
            data,
            exposure=exposure,
            offset=offset,
            unseen=unseen,
            groups=not population or any(term.kind.is_correlated for term in terms),
            expect_new=population,
            auxiliary=[t.label for t in terms if population and isinstance(t.distribution, Normal)],
        )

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
    ) -> pd.DataFrame:
        """Give intervals for each row's true mean, or for its response.

        They allow for the joint uncertainty of β and the effects, and for an unseen level its
        variance between levels. They take the dispersions as known.

        Parameters
        ----------
        data, exposure, offset
            As in `predict`.
        kind : {"confidence", "prediction"}
            For the mean, or for a new response.
        alpha : float
            One minus the coverage.
        weights : str, array or float, optional
            The precision weights of a new response; for ``cbind``, its trials. By default the
            column named at the fit.
        seed : int or numpy Generator
            Prediction intervals are simulated, except for a linear mixed model.

        Returns
        -------
        DataFrame
            The ``mean`` that `predict` gives, ``lower`` and ``upper``.
        """
        outcome = choose("kind of interval", kind, ("confidence", "prediction")) == "prediction"
        if outcome and weights is None and data is not None:
            weights = self._spec.sources.weights_of_new_rows()
        rng = np.random.default_rng(seed) if outcome else None
        return self._tabulate(
            lambda design: intervals(self._estimates, design, alpha, rng),
            data,
            weights=weights,
            exposure=exposure,
            offset=offset,
            auxiliary=[name for name in self._spec.auxiliary if outcome or name != "scale"],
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
            The rows. All their levels must have been fitted, and none may lack a predictor.
        by : str, optional
            A column; each of its values gets a sum of its own.
        weights : str, array or float, optional
            The rows' precision weights; by default the column named at the fit.
        exposure, offset
            As in `predict`.

        Returns
        -------
        DataFrame
            The ``mean``; its ``estimation_se``, from the joint covariance of β and v; the
            ``process_se`` of the outcome about its mean; and ``prediction_se``, which has both.
        """
        weights = self._spec.sources.weights_of_new_rows() if weights is None else weights
        design = self._spec.apply(
            data,
            weights=weights,
            exposure=exposure,
            offset=offset,
            unseen="raise",
            auxiliary=["scale"],
        )
        labels = (
            Labels.of(np.full(design.n_input, "total", dtype=object))
            if by is None
            else Frame(data).labels(by)
        )
        refuse(
            ~design.kept | (labels.codes < 0),
            "A total cannot be formed: values are missing",
            design.input_index,
        )
        refuse(self._undetermined(design), "A total cannot be formed: no price", design.index)
        labels = labels.occurring()
        return totals(self._estimates, design, labels.codes, labels.levels.rename(by))

    def update(
        self, data: Any, *, weights: Any = None, exposure: Any = None, offset: Any = None
    ) -> "HGLMResults":
        """Add new experience to the levels' effects, with β and the dispersions held.

        Parameters
        ----------
        data : DataFrame
            The new rows alone, with their response. Unseen levels are added.
        weights, exposure, offset : str, array or float, optional
            By default the columns named at the fit.

        Returns
        -------
        HGLMResults
            A new result, which can be updated again. Its effects' standard errors take β as known,
            and its likelihoods are still those of the fit.
        """
        estimates, spec, history = renew(
            self._estimates, self._spec, self._history or self._design, data,
            weights=weights, exposure=exposure, offset=offset,
        )  # fmt: skip
        updated = HGLMResults(estimates, spec, None)
        updated._history = history
        return updated

    def _document(self, alpha: float, full: bool) -> Document:
        e, fixed = self._estimates, tables.fixed_effects(self, alpha)
        parts = {
            "Fixed effects": fixed,
            "Random effects": tables.random_terms(e),
            "Correlations": tables.correlations(e),
            "Dispersion parameters": tables.dispersions(e, alpha),
        }
        facts, notes = tables.facts(self, rounded=not full), tables.notes(self)
        if not full:
            fixed["z"] = fixed["z"].map("{:.2f}".format)
            fixed["P>|z|"] = fixed["P>|z|"].map("{:.3f}".format)
            return Document("Hierarchical GLM", facts, parts, notes)
        parts |= self._tariff_tables()
        parts |= {f"Effects of {label}": table for label, table in self.random_effects.items()}
        drawings: dict[str, Any] = {
            f"Plot of {t.label}": partial(self._draw_term, t.label, bool(t.evidence))
            for t in e.terms
        }
        if self._design:
            drawings["Model checks"] = lambda figure: self.plot_checks(figure.subplots(2, 2))
            drawings["Lift, in sample"] = lambda figure: self.plot_lift(ax=figure.subplots())
        return Document(
            "Hierarchical GLM", {"Formula": self.formula} | facts, parts, notes, drawings
        )

    def _draw_term(self, label: str, conjugate: bool, figure: Any) -> None:
        if conjugate:
            left, right = figure.subplots(1, 2, width_ratios=[2, 1])
            self.plot_credibility(label, right)
        self.plot_effects(label, left if conjugate else figure.subplots())
