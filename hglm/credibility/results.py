"""The result of a credibility model."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hglm._typing import Floats
from hglm.formula import Design, DesignSpec
from hglm.report.document import Document
from hglm.results.base import Result
from hglm.results.predicting.prediction import gather
from hglm.results.rating.rating_tables import LevelEffects, Rating

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A summary's table of levels should fit on one screen.
_LEVELS_SHOWN = 30


@dataclass(frozen=True)
class Premiums:
    """What a credibility model found.

    Attributes
    ----------
    beta : (p,) array
        The fixed part: added to the effects or, if `multiplicative`, the log of what they multiply.
    effects : dict of (k, q) arrays
        By label, what each level adds to, or multiplies, its parent's premium.
    facts : dict
        The model's options, in words.
    matrices : DataFrame or None
        A regression's credibility matrices.
    aliases : (k, p) array or None
        As in `Estimates`.
    """

    model: str
    multiplicative: bool
    beta: Floats
    effects: Mapping[str, Floats]
    tables: Mapping[str, pd.DataFrame]
    collective: Any
    within: Any
    between: Any
    nobs: int
    converged: bool = True
    facts: Mapping[str, Any] = field(default_factory=dict)
    matrices: pd.DataFrame | None = None
    aliases: Floats | None = None


class CredibilityResults(Result):
    """A fitted credibility model, as returned by the estimators of `hglm.credibility`.

    Each table that you get from it is a copy, so changing one does not change the model.
    """

    def __init__(self, premiums: Premiums, spec: DesignSpec, design: Design | None) -> None:
        super().__init__(spec, design)
        self._found = premiums

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula}; {self._found.model}>"

    @property
    def nobs(self) -> int:
        """The number of rows with a positive weight."""
        return self._found.nobs

    @property
    def converged(self) -> bool:
        """Whether the estimator's iteration converged. It is True if there was no iteration."""
        return self._found.converged

    @property
    def collective(self) -> Any:
        """The collective mean μ₀.

        For `hglm.credibility.regression` it is the collective coefficients. For
        `hglm.credibility.glm` it is 1, because the GLM carries the overall level.
        """
        return _copy(self._found.collective)

    @property
    def within(self) -> Any:
        """The variance σ² within levels, for one unit of volume: the expected process variance.

        It is a Series by factor for the multiplicative models, and a number for the others.
        """
        return _copy(self._found.within)

    @property
    def between(self) -> Any:
        """The variance τ² between levels: the variance of the hypothetical means.

        It is a number for `buhlmann_straub` and `exact`, a covariance matrix for `regression`, and
        a Series by factor for the others.
        """
        return _copy(self._found.between)

    @property
    def params(self) -> pd.Series:
        """The coefficients of the terms outside brackets; logs, in a multiplicative model."""
        return pd.Series(self._found.beta, index=list(self._spec.fixed.names), copy=True)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """A dict with a table for each factor, which has a row for each level.

        The columns are the level's volume (``weight``), what its own data show (``experience``),
        its credibility factor (``z``) and its credibility ``estimate``.
        """
        return {group.label: self._found.tables[group.label].copy() for group in self._spec.groups}

    def predict(
        self, data: Any = None, *, exposure: Any = None, offset: Any = None, unseen: str = "prior"
    ) -> pd.Series:
        """Give the credibility premium of each row.

        Parameters
        ----------
        data : DataFrame, optional
            The rows to predict; by default those that were fitted.
        exposure, offset : str, array or float, optional
            By default these are the columns that were named in the fit. If you gave `glm` its a
            priori means as an array, give the new rows' means here as ``offset=np.log(means)``.
        unseen : {"prior", "raise"}
            What to do with a new or missing level. "prior" gives it the premium of its parent
            level, or of the collective if it has no parent. "raise" makes it an error.

        Returns
        -------
        Series
            One premium for each row, which is NaN if a predictor is missing.
        """
        return self._predict(self._mean, data, exposure=exposure, offset=offset, unseen=unseen)

    def plot_effects(self, term: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """Plot the credibility estimates of a factor's levels, in increasing order.

        If the table has the column ``mse``, each estimate has an interval of ± 1.96 √mse.

        Parameters
        ----------
        term : str, optional
            The factor's label, if the model has several.
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure. Needs the ``plot`` extra.

        Returns
        -------
        matplotlib Axes
        """
        from hglm.report import plots

        table = self._first_columns(term)
        margin = 1.96 * np.sqrt(table.get("mse", 0.0))
        table = table.assign(
            value=table["estimate"],
            lower=table["estimate"] - margin,
            upper=table["estimate"] + margin,
        )
        collective = np.ravel(self._found.collective)[0]
        neutral = 1.0 if self._found.multiplicative else float(collective)
        return plots.effects(ax, table, "Estimate", neutral, False)

    def plot_credibility(self, term: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """Plot the credibility factor z of a factor's levels against their weight.

        Parameters
        ----------
        term, ax
            As in `plot_effects`.

        Returns
        -------
        matplotlib Axes
        """
        from hglm.report import plots

        table = self._first_columns(term)
        return plots.credibility(
            ax, table["weight"].to_numpy(), table["z"].to_numpy(), self._label(term)
        )

    def _first_columns(self, term: str | None) -> pd.DataFrame:
        """Give a factor's table; for a regression, that of its first coefficient."""
        table = self.tables[self._label(term)]
        return (
            table.xs(table.columns[0][1], axis=1, level=1) if table.columns.nlevels > 1 else table
        )

    def _document(self, alpha: float, full: bool) -> Document:
        tables = self._parameter_tables()
        notes = []
        drawings = dict[str, Any]()
        for label, table in self.tables.items():
            if len(table) > _LEVELS_SHOWN and not full:
                heaviest = np.argsort(-table.to_numpy()[:, 0], kind="stable")[:_LEVELS_SHOWN]
                notes.append(f"{label}: the {_LEVELS_SHOWN} heaviest of {len(table):,} levels.")
                table = table.iloc[heaviest]
            tables[f"Factor {label}"] = table
            drawings[f"Plot of {label}"] = partial(self._draw, label)
        if not self.converged:
            notes.insert(0, "The iteration did NOT converge: these are not estimates.")
        if not full:
            return Document(self._found.model, self._facts(), tables, notes)
        facts = {"Formula": self.formula} | self._facts()
        return Document(self._found.model, facts, tables, notes, drawings)

    def _draw(self, label: str, figure: Any) -> None:
        left, right = figure.subplots(1, 2, width_ratios=[2, 1])
        self.plot_effects(label, left)
        self.plot_credibility(label, right)

    def _fixed_rating(self) -> Rating:
        found = self._found
        return Rating(
            "log" if found.multiplicative else "identity", found.beta, aliases=found.aliases
        )

    def _level_effects(self, data: Any) -> dict[str, list[LevelEffects]]:
        found = self._found
        random = {}
        for group in self._spec.groups:
            with np.errstate(divide="ignore"):
                own = found.effects[group.label]
                effects = np.log(own) if found.multiplicative else own
            random[group.label] = [
                LevelEffects((k,), group.levels, x) for k, x in enumerate(effects)
            ]
        return random

    def _record(self, intervals: bool) -> Premiums:
        return self._found

    def _facts(self) -> dict[str, Any]:
        t = self._found
        facts = {"Response": self._spec.response_name, "Observations": t.nobs, **t.facts}
        structure = {"Collective": t.collective, "Within": t.within, "Between": t.between}
        facts |= {
            name: value
            for name, value in structure.items()
            if np.ndim(value) == 0 and not np.isnan(value)
        }
        return facts | {"Converged": "yes" if t.converged else "NO"}

    def _parameter_tables(self) -> dict[str, pd.DataFrame]:
        t = self._found
        tables = {}
        if len(t.beta) > 1:
            tables["Fixed part"] = self.params.to_frame("coef")
        if isinstance(t.between, pd.DataFrame):
            tables["Covariance between levels"] = self.between
        elif isinstance(t.between, pd.Series):
            tables["Variances"] = pd.DataFrame({"within": t.within, "between": t.between})
        return tables

    def _mean(self, design: Design) -> Floats:
        t = self._found
        premium = design.fixed.dot(np.nan_to_num(t.beta))
        if t.multiplicative:
            premium = np.exp(premium if design.offset is None else premium + design.offset)
        for group, rows in zip(self._spec.groups, design.groups, strict=True):
            effects = t.effects[group.label]
            unseen = np.full((len(effects), 1), float(t.multiplicative))
            own = gather(np.hstack([effects, unseen]), rows)
            premium = premium * own if t.multiplicative else premium + own
        return premium if design.exposure is None else premium * design.exposure


def _copy(value: Any) -> Any:
    return value.copy() if isinstance(value, pd.Series | pd.DataFrame) else value
