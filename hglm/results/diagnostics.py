"""Residuals, leverages and the plots that check a model."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from hglm._typing import Floats
from hglm.errors import ModelError
from hglm.estimates import FittedTerm
from hglm.families import choose
from hglm.families.quasi import Extended
from hglm.results.coefficients import Coefficients
from hglm.results.prediction import fixed_part, random_part, row_precision
from hglm.results.uncertainty import coefficient_rows, hessian

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Diagnostics(Coefficients):
    """The part of `HGLMResults` that checks the model. Plots need the ``plot`` extra."""

    def residuals(self, kind: str = "deviance", *, seed: Any = 0) -> pd.Series:
        """Give the residuals of the fitted rows, at the modes of the effects.

        Parameters
        ----------
        kind : {"deviance", "pearson", "response", "quantile"}
            As in statsmodels, the first two are weighted but not divided by √φ. Quantile residuals
            are standard normal under the model, even for small counts. Only response residuals
            see a loading, or the part of a response above a cap.
        seed : int or numpy Generator
            Quantile residuals draw at random within each jump of the distribution function.

        Returns
        -------
        Series
        """
        kind = choose("kind of residual", kind, ("deviance", "pearson", "response", "quantile"))
        design = self._rows()
        y = self._posed().problem.data.y
        family = self._estimates.family
        eta, precision = self._predictor()
        mean, w = family.link.inverse(eta), precision * self.scale
        if kind == "response":
            observed = design.response if design.trials is None else y
            values = observed - self.fittedvalues.to_numpy()
        elif kind == "pearson":
            values = (y - mean) * np.sqrt(w / family.variance(mean))
        elif kind == "deviance":
            family = family.for_weights(w)
            # The mean is where the deviance is least only in an exponential family.
            side = np.sign(y - mean if family.exponential else family.expand(y, eta)[1])
            values = side * np.sqrt(w * family.deviance(y, mean))
        else:
            below, at = family.cdf(y, mean, precision)
            level = below + (at - below) * np.random.default_rng(seed).random(len(y))
            values = special.ndtri(np.clip(level, 1e-15, 1 - 1e-15))
        return pd.Series(values, design.index, name=kind)

    @property
    def leverages(self) -> pd.Series:
        """The fitted rows' leverages in the augmented GLM. They add up to `effective_df`."""
        eta, precision = self._predictor()
        design = self._rows()
        e = self._estimates
        family = e.family.for_weights(precision * e.scale)
        if e.by_moments and not any(term.modes.any() for term in e.terms):
            weights = precision * family.expected_curvature(eta)
        else:
            weights = precision * family.expand(self._posed().problem.data.y, eta)[2]
        variances = hessian(e).variances(coefficient_rows(e, design))
        return pd.Series(weights * variances, design.index, name="leverage")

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
        from hglm.report import plots

        kind = "deviance" if isinstance(self._estimates.family, Extended) else "quantile"
        values = self.residuals(kind, seed=seed).to_numpy()
        if kind == "deviance":
            values = values / np.sqrt(self.scale * np.maximum(1 - self.leverages.to_numpy(), 1e-8))
        return plots.checks(axes, self._predictor()[0], values, kind)

    def plot_effects(
        self, term: str | None = None, ax: "Axes | None" = None, *, column: str | None = None
    ) -> "Axes":
        """Plot a term's effects with their 95% intervals: by rank, or along ordered levels.

        Of many levels, 400 have their interval drawn.

        Parameters
        ----------
        term : str, optional
            The term's label, if the model has several.
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.
        column : str, optional
            Which of a level's effects, for a term with slopes; by default the first.

        Returns
        -------
        matplotlib Axes
        """
        from hglm.report import plots

        (found, k), log = self._term(term, column), self.link == "log"
        table, name = found.table(log), "Relativity" if log else "Effect"
        if not found.scalar:
            table = table.xs(found.columns[k], axis=1, level=1)
        if found.columns[k] != "Intercept":
            name += f" of {plots.text(found.columns[k])}"
        table = table.assign(value=table["relativity" if log else "estimate"])
        return plots.effects(ax, table, name, float(log), found.kind.is_ordered)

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
        from hglm.report import plots

        (found, k), rng = self._term(term, column), np.random.default_rng(seed)
        if found.kind.is_curve or found.variances is not None or found.covariance[k, k] == 0:
            raise ModelError(
                f"The effects of {found.label!r} do not share one distribution with a positive λ."
            )
        shares = rng.uniform(1e-12, 1, len(found.levels))
        draws = found.modes[k] + found.distribution.quantile(found.errors[k], shares)
        ax, alpha = plots.axes(ax), 1 / found.covariance[k, k]
        plots.quantiles(ax, draws, lambda p: found.distribution.ppf(p, np.full(len(p), alpha)))
        ax.set(
            xlabel=f"Quantile of v, for {found.distribution.name} effects",
            ylabel=f"Drawn effect of {plots.text(found.label)}",
        )
        return ax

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
        from hglm.report import plots

        found, _ = self._term(term, None)
        if found.evidence is None:
            raise ModelError(f"{found.label!r} is not conjugate to the response, so it has no z.")
        return plots.credibility(ax, found.evidence.weight, found.evidence.z, found.label)

    def _term(self, label: str | None, column: str | None) -> tuple[FittedTerm, int]:
        terms = {term.label: term for term in self._estimates.terms}
        found = terms[self._label(label)]
        column = choose("column", column or found.columns[0], found.columns)
        return found, found.columns.index(column)

    def _predictor(self) -> tuple[Floats, Floats]:
        """Give η and w/φ of the fitted rows, as the solver saw them."""
        e, design, problem = self._estimates, self._rows(), self._posed().problem.data
        eta = fixed_part(e, replace(design, offset=problem.offset))
        eta += random_part(e, design, credibility=False)
        return eta, row_precision(e, design, problem.weights)
