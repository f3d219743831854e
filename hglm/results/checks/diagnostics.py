"""Residuals, leverages and the plots that check a model."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from hglm._typing import Floats
from hglm.errors import ModelError
from hglm.estimates import Estimates, FittedTerm
from hglm.families import choose
from hglm.families.quasi import Extended
from hglm.formula import Design
from hglm.results.predicting.distribution import RowDistribution, second_at_modes
from hglm.results.predicting.prediction import (
    fixed_part,
    gather,
    predict_mean,
    random_part,
    row_precision,
)
from hglm.results.predicting.uncertainty import coefficient_rows, hessian
from hglm.solver import Data

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class FittedRows:
    """The fitted rows at the modes of the effects, as the solver saw them.

    Attributes
    ----------
    eta, precision : (n,) arrays
        η, and w/φ.
    distribution : RowDistribution
        That of the responses.
    """

    def __init__(self, estimates: Estimates, design: Design, data: Data) -> None:
        self.estimates = estimates
        self.eta = fixed_part(estimates, replace(design, offset=data.offset))
        self.eta += random_part(estimates, design, credibility=False)
        precision = row_precision(estimates, design, data.weights)
        zeta = second_at_modes(estimates, design)
        self.distribution = RowDistribution.of(estimates, design, precision, zeta)
        self.precision = self.distribution.precision
        self._design = design
        self._y = data.y

    @property
    def mu(self) -> Floats:
        """The inverse link of η."""
        return self.estimates.family.link.inverse(self.eta)

    def residuals(self, kind: str, seed: Any) -> Floats:
        """Give the residuals of one kind."""
        distribution = self.distribution
        family = distribution.family
        y = self._y
        mean = self.mu
        weights = self.precision * self.estimates.scale
        if kind == "response":
            observed = self._design.response if self._design.trials is None else y
            assert observed is not None
            return observed - predict_mean(self.estimates, self._design, "mode")
        if (k := self.estimates.residual_term) is not None:
            return self._innovations(k, kind)
        if kind != "quantile" and (distribution.zeros is not None or not family.has_deviance):
            departures = y - distribution.mean(mean)
            if kind == "pearson":
                if np.isinf(variance := distribution.variance(mean)).any():
                    raise ModelError("This model's variance is infinite. Use quantile residuals.")
                # A response that is certain to the last digit has no variance, and no departure.
                errors = np.sqrt(variance / self.estimates.scale)
                return departures / np.maximum(errors, 1e-150)
            deviances = self.estimates.scale * distribution.scaled_deviance(y, self.eta)
            return np.sign(departures) * np.sqrt(np.maximum(deviances, 0.0))
        if kind == "pearson":
            return (y - mean) * np.sqrt(weights / family.variance(mean))
        if kind == "deviance":
            family = family.for_weights(weights)
            # The mean is where the deviance is least only in an exponential family.
            side = np.sign(y - mean if family.exponential else family.expand(y, self.eta)[1])
            return side * np.sqrt(weights * family.deviance(y, mean))
        below, up_to = distribution.cdf(y, mean)
        level = below + (up_to - below) * np.random.default_rng(seed).random(len(y))
        return special.ndtri(np.clip(level, 1e-15, 1 - 1e-15))

    def _innovations(self, k: int, kind: str) -> Floats:
        """Give each row's effect less its forecast from the time before, over that error's size."""
        term = self.estimates.terms[k]
        if kind != "quantile" or not term.kind.is_within_groups:
            raise ModelError(
                f"The scale is zero, so the effects of {term.label!r} are the residuals: see "
                "random_effects. A series within groups also has quantile residuals."
            )
        earlier = self._design.spec.groups[k].series.since_earlier()
        bridge = term.kind.bridge(term, earlier)
        forecasts = (bridge.weights * term.modes[0, earlier.levels]).sum(axis=0)
        standard = (term.modes[0] - forecasts) / np.sqrt(bridge.innovation)
        return standard[self._design.groups[k].codes]

    @property
    def systematic(self) -> Floats:
        """η, without any series that is the residual."""
        if (k := self.estimates.residual_term) is None:
            return self.eta
        return self.eta - gather(self.estimates.terms[k].modes, self._design.groups[k])

    def surprises(self) -> pd.Series:
        """Give each row's squared Pearson residual over its information, which is (Δη)²."""
        slope = self.estimates.family.link.derivatives(self.eta)[0]
        return pd.Series(np.square((self._y - self.mu) / slope), self._design.index)

    def leverages(self) -> Floats:
        """Give W t' H⁻¹ t, for each row t of the design and its IWLS weight W."""
        estimates = self.estimates
        if estimates.second:
            raise ModelError(
                "With a second predictor (a formula for the zeros or the dispersion), a row has no "
                "one leverage."
            )
        family = estimates.family.for_weights(self.precision * estimates.scale)
        if estimates.by_moments and not any(term.modes.any() for term in estimates.terms):
            curvature = family.expected_curvature(self.eta)
        else:
            curvature = family.expand(self._y, self.eta)[2]
        variances = hessian(estimates).variances(coefficient_rows(estimates, self._design))
        return self.precision * curvature * variances


def plot_checks(rows: FittedRows, axes: Any, seed: Any) -> Any:
    """Draw residuals that are standard normal under the model."""
    from hglm.report import plots

    kind = "deviance" if isinstance(rows.estimates.family, Extended) else "quantile"
    values = rows.residuals(kind, seed)
    if kind == "deviance":
        values = values / np.sqrt(rows.estimates.scale * np.maximum(1 - rows.leverages(), 1e-8))
    return plots.checks(axes, rows.systematic, values, kind)


def plot_effects(
    term: FittedTerm, column: str | None, log_link: bool, dummies: bool, ax: "Axes | None"
) -> "Axes":
    """Draw one column of a term's effects, with their intervals."""
    from hglm.report import plots

    column = term.columns[_place(term, column)]
    table = term.table(log_link, dummies)
    if not term.scalar:
        table = table.xs(column, axis=1, level=1)
    name = "Relativity" if log_link else "Effect"
    if column != "Intercept":
        name += f" of {plots.text(column)}"
    table = table.assign(value=table["relativity" if log_link else "estimate"])
    return plots.effects(ax, table, name, float(log_link), term.kind.is_ordered)


def plot_map(estimates: Estimates, label: str | None, ax: "Axes | None") -> "Axes":
    """Colour each place of a map by its effect."""
    from hglm.report import plots

    maps = {term.label: term for term in estimates.terms if term.coordinates is not None}
    if not maps or (label is None and len(maps) > 1):
        raise ModelError(f"Name a Matern term; the model has {list(maps) or 'none'}.")
    term = maps[choose("map", label or next(iter(maps)), maps)]
    assert term.coordinates is not None
    if term.coordinates.shape[1] != 2:
        raise ModelError(f"A map needs two coordinates, unlike {term.label!r}.")
    multiplicative = estimates.family.link.name == "log"
    values = term.table(multiplicative)["relativity" if multiplicative else "estimate"]
    return plots.places(ax, term.coordinates, values.to_numpy(), multiplicative)


def plot_distribution(term: FittedTerm, column: str | None, ax: "Axes | None", seed: Any) -> "Axes":
    """Draw each effect once, given the data, and plot the draws against their prior."""
    from hglm.report import plots

    k = _place(term, column)
    if term.kind.is_curve or term.variances is not None or term.covariance[k, k] == 0:
        raise ModelError(
            f"The effects of {term.label!r} do not share one distribution with a positive λ, so "
            "there is none to plot them against. Use plot_effects."
        )
    shares = np.random.default_rng(seed).uniform(1e-12, 1, len(term.levels))
    draws = term.modes[k] + term.distribution.quantile(term.errors[k], shares)
    alpha = 1 / term.covariance[k, k]
    ax = plots.axes(ax)
    plots.quantiles(ax, draws, lambda p: term.distribution.ppf(p, np.full(len(p), alpha)))
    ax.set(
        xlabel=f"Quantile of v, for {term.distribution.name} effects",
        ylabel=f"Drawn effect of {plots.text(term.label)}",
    )
    return ax


def plot_credibility(term: FittedTerm, ax: "Axes | None") -> "Axes":
    """Draw the levels' credibility factors against their volumes."""
    from hglm.report import plots

    if term.evidence is None:
        raise ModelError(
            f"{term.label!r} is not conjugate to the response, so it has no z (credibility factor) "
            "to plot. Use plot_effects."
        )
    return plots.credibility(ax, term.evidence.weight, term.evidence.z, term.label)


def _place(term: FittedTerm, column: str | None) -> int:
    return term.columns.index(choose("column", column or term.columns[0], term.columns))
