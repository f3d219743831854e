"""The result of entropic credibility."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hglm._typing import Floats
from hglm.families import Family
from hglm.formula import Design, DesignSpec
from hglm.report.document import Document
from hglm.results.base import Result
from hglm.results.inference.dispersions import critical_value
from hglm.results.rating.rating_tables import Rating

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Entropic:
    """What entropic credibility found.

    Attributes
    ----------
    beta, errors, plain : (p,) arrays
        The entropic coefficients, their Monte Carlo errors, and the plain GLM's coefficients.
    draws : DataFrame
        Equally weighted posterior draws.
    classes : DataFrame or None
        The table of `EntropicResults.premiums`, without its intervals.
    """

    family: Family
    beta: Floats
    errors: Floats
    plain: Floats
    scale: float
    draws: pd.DataFrame
    classes: pd.DataFrame | None
    nobs: int
    sampler: str
    effective: float
    pareto_k: float
    fault: str


class EntropicResults(Result):
    """Entropic credibility premiums, as returned by `hglm.credibility.entropic`.

    Each table that you get from it is a copy, so changing one does not change the model.
    """

    def __init__(self, found: Entropic, spec: DesignSpec, design: Design | None) -> None:
        super().__init__(spec, design)
        self._found = found

    def __repr__(self) -> str:
        return f"<EntropicResults: {self.formula}; {self._found.family.name}>"

    @property
    def params(self) -> pd.Series:
        """The entropic coefficients: the GLM fitted to the classes' posterior means."""
        return pd.Series(self._found.beta, list(self._spec.fixed.names), copy=True)

    @property
    def mc_errors(self) -> pd.Series:
        """The Monte Carlo standard errors of `params`."""
        return pd.Series(self._found.errors, self.params.index, copy=True)

    @property
    def scale(self) -> float:
        """The dispersion φ: the value that you gave, or else its entropic estimate.

        For Poisson and binomial data it is 1.
        """
        return self._found.scale

    @property
    def draws(self) -> pd.DataFrame:
        """Equally weighted posterior draws of the coefficients, and of φ if it was not known.

        The column of φ is named "scale".
        """
        return self._found.draws.copy()

    def cov_params(self) -> pd.DataFrame:
        """Give the posterior covariance of the coefficients."""
        return self._found.draws.iloc[:, : len(self._found.beta)].cov()

    @property
    def converged(self) -> bool:
        """Whether the posterior sample is reliable. If not, use more draws or tighter priors."""
        return not self._found.fault

    @property
    def sampler(self) -> str:
        """The sampler that was used: "importance" or "nuts"."""
        return self._found.sampler

    @property
    def effective_draws(self) -> float:
        """The effective sample size: how many independent draws would be as precise."""
        return self._found.effective

    @property
    def pareto_k(self) -> float:
        """A check on importance sampling, which should be below 0.7. It is NaN after NUTS.

        It measures how heavy the tail of the importance weights is.
        """
        return self._found.pareto_k

    def premiums(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the premium of each fitted class, per unit of exposure.

        Parameters
        ----------
        alpha : float
            One minus the probability of the credible intervals, so 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            A row for each class, with these columns:

            - ``weight``, ``observed``: its volume and its observed mean.
            - ``glm``: the plain GLM's premium, which ignores the prior.
            - ``posterior_mean``, ``mc_error``: its posterior mean, and the Monte Carlo standard
              error of that.
            - ``premium``: the entropic premium.
            - ``lower``, ``upper``: the credible interval for its true mean.
        """
        bounds = self._bounds(self._rows(), alpha)
        return pd.DataFrame(self._found.classes).assign(lower=bounds[0], upper=bounds[1])

    def predict(self, data: Any = None, *, exposure: Any = None, offset: Any = None) -> pd.Series:
        """Give the entropic premium of each row.

        Parameters
        ----------
        data : DataFrame, optional
            The rows to predict; by default those that were fitted.
        exposure, offset : str, array or float, optional
            By default the columns named at the fit.

        Returns
        -------
        Series
            One premium for each row; NaN where a predictor is missing.
        """
        return self._predict(self._mean, data, exposure=exposure, offset=offset)

    def predict_interval(
        self, data: Any = None, *, alpha: float = 0.05, exposure: Any = None, offset: Any = None
    ) -> pd.DataFrame:
        """Give each row's premium as ``mean``, and a credible interval for its true mean.

        The parameters are those of `predict`, and `alpha` is one minus the interval's probability.
        """

        def columns(design: Design) -> dict[str, Floats]:
            lower, upper = self._bounds(design, alpha) * _exposure(design)
            return {"mean": self._mean(design), "lower": lower, "upper": upper}

        return self._tabulate(columns, data, exposure=exposure, offset=offset)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the classes' premiums in increasing order, against the plain GLM's.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure. Needs the ``plot`` extra.

        Returns
        -------
        matplotlib Axes
        """
        from hglm.report.plots import axes, scatter

        ax = axes(ax)
        table = self.premiums().sort_values("premium")
        rank = np.arange(1, len(table) + 1)
        ax.fill_between(
            rank, table["lower"], table["upper"], alpha=0.15, label="95% credible interval"
        )
        ax.plot(rank, table["premium"], label="Entropic premium")
        scatter(ax, rank, table["glm"], color="C1", label="Plain GLM", zorder=3)
        ax.set(xlabel="Classes, in order of premium", ylabel="Premium")
        ax.legend(frameon=False)
        return ax

    def _fixed_rating(self) -> Rating:
        return Rating(self._found.family.link.name, self._found.beta)

    def _record(self, intervals: bool) -> Entropic:
        return replace(self._found, classes=None)

    def _document(self, alpha: float, full: bool) -> Document:
        critical_value(alpha)
        found = self._found
        draws = self._found.draws.iloc[:, : len(self._found.beta)]
        table = {"coef": self.params, "MC error": self.mc_errors, "plain GLM": found.plain}
        table |= {"post. sd": draws.std(), f"[{alpha / 2:g}": draws.quantile(alpha / 2)}
        table[f"{1 - alpha / 2:g}]"] = draws.quantile(1 - alpha / 2)
        facts = {
            "Response": self._spec.response_name,
            "Family": found.family.name,
            "Link": found.family.link.name,
            "Classes": found.nobs,
            "Scale": found.scale,
            "Sampler": found.sampler,
            "Effective draws": round(found.effective),
            "Pareto k": "" if np.isnan(found.pareto_k) else f"{found.pareto_k:.2f}",
            "Converged": "yes" if self.converged else "NO",
        }
        notes = [f"The sample is NOT reliable: {found.fault}."] if found.fault else []
        tables = {"Coefficients": pd.DataFrame(table)}
        drawings = dict[str, Any]()
        if full:
            facts = {"Formula": self.formula} | facts
        if full and self._design:
            tables["Premiums"] = self.premiums(alpha)
            drawings["Plot of the premiums"] = lambda figure: self.plot(figure.subplots())
        return Document("Entropic credibility", facts, tables, notes, drawings)

    def _mean(self, design: Design) -> Floats:
        eta = design.fixed.dot(self._found.beta) + (0.0 if design.offset is None else design.offset)
        return self._found.family.link.inverse(eta) * _exposure(design)

    def _bounds(self, design: Design, alpha: float) -> Floats:
        critical_value(alpha)
        beta = self._found.draws.to_numpy()[:, : len(self._found.beta)]
        cells, cell = np.unique(design.fixed.toarray(), axis=0, return_inverse=True)
        runs = np.array_split(cells, len(cells) // 200 + 1)
        eta = np.hstack(
            [np.quantile(run @ beta.T, [alpha / 2, 1 - alpha / 2], axis=1) for run in runs]
        )
        eta = eta[:, cell.ravel()] + (0.0 if design.offset is None else design.offset)
        return np.sort(self._found.family.link.inverse(eta), axis=0)


def _exposure(design: Design) -> Floats | float:
    return 1.0 if design.exposure is None else design.exposure
