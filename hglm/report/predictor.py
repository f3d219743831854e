"""What fits and tariffs share: setting their predictions beside what some rows did."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from hglm.errors import ModelError
from hglm.formula.frame import Frame
from hglm.report.lift import draw_double_lift
from hglm.report.one_way import one_way_table
from hglm.report.reported import Reported

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Predictor(Reported):
    """Something that gives each row an expected total."""

    #: Whether its predictions may hold loadings, and so need not add up to the actual total.
    _may_be_loaded: ClassVar[bool] = False

    @abstractmethod
    def _by_input_row(self, data: Any, columns: dict[str, Any]) -> pd.DataFrame:
        """Give the ``actual``, ``expected`` and ``volume`` of each priced row, by position."""

    @property
    @abstractmethod
    def _multiplies(self) -> bool:
        """Whether its effects multiply the mean, so that larger means vary more."""

    def actual_expected(
        self, column: str, data: Any, by: str | None = None, *, bands: Any = None, **columns: Any
    ) -> pd.DataFrame:
        """Tabulate actual against expected totals by any column, whether or not the model uses it.

        Parameters
        ----------
        column : str
            The column to analyse by. A numeric column with over 20 values is cut into ten bands of
            about equal exposure. Missing values form a level of their own.
        data : DataFrame
            The rows, with their actual response. Rows that were held out of the fit give a better
            check than those that were fitted.
        by : str, optional
            A second column, such as the year, by which each level is split.
        bands : int or list of float, optional
            For a numeric column, how many bands to make, or their breaks as in ``cut``.
        **columns
            For a fit, give `weights`, `exposure` or `offset` if you gave it to the fit as an array.
            For a tariff, you may give `exposure`, and you must give `response`, the column of
            actual totals, if the tariff does not know it.

        Returns
        -------
        DataFrame
            For each level, the ``exposure``, the ``actual`` and ``expected`` totals, their
            ``ratio``, and the ``lower`` and ``upper`` ends of its 95% interval. The interval allows
            for random variation in the actual total. It treats the rows as independent, and the
            expected total as known.
        """
        outcomes = self._by_input_row(data, columns)
        frame = Frame(data)
        priced = frame.select(np.isin(np.arange(len(frame)), outcomes.index))
        actual, expected, exposure = outcomes[["actual", "expected", "volume"]].to_numpy().T
        return one_way_table(priced, column, actual, expected, exposure, by, bands)

    def plot_one_way(
        self,
        column: str,
        data: Any,
        by: str | None = None,
        ax: "Axes | None" = None,
        *,
        bands: Any = None,
        **columns: Any,
    ) -> "Axes":
        """Plot actual over expected by a column, with intervals and bars of exposure.

        The figures are those of `actual_expected`. If you give `by`, such as the year, each of its
        levels has its own line. A pattern that appears in every year's line is likely to be real.

        Parameters
        ----------
        column, data, by, bands, **columns
            As in `actual_expected`. If the column has more than 30 labels, the 30 with most
            exposure are shown.
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib Axes
        """
        from hglm.report import factor_plots

        table = self.actual_expected(column, data, by, bands=bands, **columns)
        return factor_plots.ratios(ax, table)

    def plot_double_lift(
        self,
        other: Any,
        data: Any,
        ax: "Axes | None" = None,
        *,
        bands: int = 10,
        names: tuple[str, str] = ("This model", "The other"),
        **columns: Any,
    ) -> "Axes":
        """Draw a double lift chart, which shows which of two models is nearer to experience.

        The rows are sorted by the ratio of the two predictions, and cut into bands. The models
        disagree most in the first and last bands, and the better one is nearer to the actual mean
        there. If either is a tariff or a column of premiums, both are first scaled to the actual
        total, so that loadings do not affect the chart.

        Parameters
        ----------
        other : fitted model, Tariff or str
            A model or a tariff with the same response and exposure, or the name of a column of
            premiums per unit of exposure.
        data : DataFrame
            The rows, with their actual response. Use rows that neither model was fitted to.
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.
        bands : int
            The number of bands, which have equal exposure.
        names : pair of str
            The names of the two models in the legend.
        **columns
            As in `actual_expected`.

        Returns
        -------
        matplotlib Axes
        """
        if not isinstance(other, Predictor | str):
            raise ModelError(
                "plot_double_lift takes another fitted model, a tariff or a column of premiums, "
                "and then the rows."
            )
        first = self._by_input_row(data, columns)
        if isinstance(other, str):
            premiums = Frame(data).numbers(other)[first.index]
            second = first.assign(expected=premiums * first["volume"]).dropna()
        else:
            second = other._by_input_row(data, columns)
        first, second = first.align(second, "inner", axis=0)
        if not np.allclose(first[["actual", "volume"]], second[["actual", "volume"]]):
            raise ModelError("The two models differ in their response, exposure or weights.")
        if isinstance(other, str) or self._may_be_loaded or other._may_be_loaded:
            first, second = _balanced(first), _balanced(second)
        return draw_double_lift(ax, first, second, bands, names, self._multiplies)


def _balanced(outcomes: pd.DataFrame) -> pd.DataFrame:
    totals = outcomes.sum()
    return outcomes.assign(expected=outcomes["expected"] * totals["actual"] / totals["expected"])
