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
            A number with over 20 values is cut into ten bands of about equal exposure. Missing
            values make a level of their own.
        data : DataFrame
            Rows with their response: those that were fitted, or better, others.
        by : str, optional
            A second column, such as the year, by which each level is split.
        bands : int or list of float, optional
            For a number, how many bands to make, or their breaks as in ``cut``.
        **columns
            For a fit, `weights`, `exposure` or `offset`, where these were arrays. For a tariff,
            `exposure`, and `response` if it does not know its column of actual totals.

        Returns
        -------
        DataFrame
            By level: the ``exposure``, the ``actual`` and ``expected`` totals, their ``ratio``,
            and the ``lower`` and ``upper`` ends of its 95% interval. The interval allows for chance
            in the actual total, and takes the rows as independent and the expected total as known.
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
        """Plot the ratios of `actual_expected` with their intervals, over bars of exposure.

        With `by`, each of its levels has a line. A pattern that every year's line shows is likely
        to be real.

        Parameters
        ----------
        column, data, by, bands, **columns
            As in `actual_expected`. Of many labels, the 30 with most exposure are shown.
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
        """Plot the actual mean against two predictions of it, in bands of their ratio.

        The bands at either end are where they disagree most. The better one is nearer there. If
        either is a tariff or a column, both are scaled to the actual total, which removes loadings.

        Parameters
        ----------
        other : fitted model, Tariff or str
            One of the same response and exposure, or a column of premiums per unit of exposure.
        data : DataFrame
            Rows with their response, which neither has seen.
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.
        bands : int
            How many bands of equal exposure.
        names : pair of str
            For the legend.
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
