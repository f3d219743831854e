"""What every fitted model has, whether an HGLM or a credibility model."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hglm._typing import Bools, Floats
from hglm.errors import ModelError
from hglm.families import choose
from hglm.formula import Design, DesignSpec
from hglm.formula.frame import Frame
from hglm.formula.labels import Labels
from hglm.report.reported import Reported
from hglm.results.estimability import undetermined_rows
from hglm.results.tariff import Tariff, make_tariff

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More bars than these cannot be labelled on one axis; numbers are then cut into bands.
_MOST_BARS = 30
_BANDS = 15
NO_ROWS = (
    "This needs the fitted rows, which a model does not hold if it was loaded, updated, or fitted "
    "on partitions."
)


class Result(Reported):
    """A formula's learnt state, what was estimated, and perhaps the rows that it came from."""

    #: Set by the package: the writer knows every kind of result, so it is in a layer above.
    _write_file: Callable[..., None]

    def __init__(self, spec: DesignSpec, design: Design | None) -> None:
        self._spec = spec
        self._design = design

    @abstractmethod
    def _mean(self, design: Design) -> Floats:
        """Give the default prediction of each row."""

    @abstractmethod
    def _coefficients(self) -> tuple[str, Floats, Mapping[str, Floats]]:
        """Give the link, β, and by label the (k, q) effects on the scale of η."""

    @abstractmethod
    def _record(self, intervals: bool) -> Any:
        """Give the estimates to save."""

    def _aliases(self) -> Floats | None:
        """Give the relations between the fixed columns that every fitted row obeys."""
        return None

    def _undetermined(self, design: Design) -> Bools:
        """Mark new rows that the fit cannot price, with a warning."""
        if (aliases := self._aliases()) is None:
            return np.zeros(design.fixed.n_rows, dtype=bool)
        return undetermined_rows(design, self._coefficients()[1], aliases)

    def _product_tables(self) -> dict[str, pd.Series]:
        """Give a tariff's factors per unit of a product of two columns."""
        return {}

    def _loadings(self) -> dict[str, float]:
        """Give, by name, the factors that multiply every prediction after the fit."""
        return {}

    @property
    def formula(self) -> str:
        """The model's formula."""
        return self._spec.formula

    def save(self, path: Any, *, intervals: bool = False) -> None:
        """Save the model as JSON, without its data rows, for `hglm.load`.

        Parameters
        ----------
        path : str or Path
            The file. If saving fails, an earlier one is left whole.
        intervals : bool
            Whether an HGLM keeps the matrix that `predict_interval` and `predict_total` need. It
            has an entry for each pair of levels that occur together, so it can be large.
        """
        self._write_file(path, type(self), self._spec, self._record(intervals))

    def tariff(self, data: Any = None) -> Tariff:
        """Give the base rate and the relativities of every factor, base levels included.

        Parameters
        ----------
        data : DataFrame, optional
            The values at which to tabulate splines and polynomials. By default they are the fitted
            ones, or 500 of them where there are more.

        Returns
        -------
        Tariff
        """
        unloaded = make_tariff(self._spec, *self._coefficients(), data, self._aliases())
        per_unit = {**unloaded.per_unit, **self._product_tables()}
        return replace(unloaded, per_unit=per_unit)._loaded(self._loadings())

    def plot_actual_expected(
        self, data: Any, by: str, ax: "Axes | None" = None, **columns: Any
    ) -> "Axes":
        """Plot the actual and the predicted mean response by a column, with the volumes.

        Parameters
        ----------
        data : DataFrame
            Rows with their response: those that were fitted, or better, others.
        by : str
            The column. Many numbers are banded; of many labels the 30 largest are shown.
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.
        **columns
            `weights`, `exposure` or `offset`, where these were arrays at the fit.

        Returns
        -------
        matplotlib Axes
        """
        from hglm.report import plots

        design = self._spec.apply(data, response=True, **columns)
        frame = Frame(data).select(design.kept)
        rows = self._outcomes(design)
        labels = frame.labels(by)
        title = plots.text(by)
        if len(labels.levels) > _MOST_BARS and not isinstance(frame[by], Labels):
            labels = _banded(frame.numbers(by))
        sums = rows.groupby(labels.codes[rows.index]).sum()
        sums.index = pd.Index([*labels.levels, "missing"], dtype=object)[sums.index]
        if len(sums) > _MOST_BARS:
            title += f": the {_MOST_BARS} largest of {len(sums):,} levels"
            sums = sums.nlargest(_MOST_BARS, "volume")
        return plots.actual_expected(ax, sums, title)

    def plot_lift(
        self, data: Any = None, ax: "Axes | None" = None, *, bands: int = 10, **columns: Any
    ) -> "Axes":
        """Plot the actual against the predicted mean, in bands of equal volume by prediction.

        Parameters
        ----------
        data : DataFrame, optional
            Rows with their response. The default, the fitted rows, flatters the model.
        ax, **columns
            As in `plot_actual_expected`.
        bands : int
            How many bands.

        Returns
        -------
        matplotlib Axes
        """
        from hglm.report import plots

        rows = self._outcomes(
            self._rows() if data is None else self._spec.apply(data, response=True, **columns)
        )
        # Rows with one prediction stay together, so that the order of the data cannot matter.
        rows = rows.groupby((rows["expected"] / rows["volume"]).astype(np.float32)).sum()
        middle = (rows["volume"].cumsum() - rows["volume"] / 2) / rows["volume"].sum()
        sums = rows.groupby((middle * bands).astype(int).to_numpy() + 1).sum()
        return plots.actual_expected(ax, sums, "Band of predicted mean")

    def _outcomes(self, design: Design) -> pd.DataFrame:
        """Give the weighted responses and predictions, by position, of the rows with a price."""
        assert design.response is not None
        w = np.ones(design.fixed.n_rows) if design.weights is None else design.weights
        trials = w if design.trials is None else w * design.trials
        volume = trials if design.exposure is None else w * design.exposure
        return pd.DataFrame(
            {
                "actual": w * design.response,
                "expected": trials * self._mean(design),
                "volume": volume,
            }
        )[~self._undetermined(design)]

    def _label(self, label: str | None) -> str:
        """Check a term's label, which may be left out if there is only one."""
        labels = [group.label for group in self._spec.groups]
        if label is None and len(labels) != 1:
            raise ModelError(f"Name the term, one of {labels}.")
        return choose("term", label or labels[0], labels)

    def _rows(self) -> Design:
        """Give the fitted rows."""
        if self._design is None:
            raise ModelError(NO_ROWS)
        return self._design

    def _predict(self, mean: Callable[[Design], Floats], data: Any, **options: Any) -> pd.Series:
        """Give one value for each input row, NaN where a predictor is missing."""
        name = self._spec.response_name
        return self._tabulate(lambda design: {name: mean(design)}, data, **options)[name]

    def _tabulate(
        self, columns: Callable[[Design], dict[str, Floats]], data: Any, **options: Any
    ) -> pd.DataFrame:
        """Give several such values."""
        if data is None:
            if any(options.get(name) is not None for name in ("exposure", "offset", "weights")):
                raise ModelError("To use another exposure, offset or weight, pass the data too.")
            return pd.DataFrame(columns(self._rows()), self._rows().index)
        design = self._spec.apply(data, **options)
        table = pd.DataFrame(columns(design), design.rows)[~self._undetermined(design)]
        return table.reindex(pd.RangeIndex(design.n_input)).set_axis(design.input_index)

    def _tariff_tables(self) -> dict[str, pd.DataFrame]:
        """Give the tariff's fixed part for a report, if the model has a tariff."""
        try:
            link, beta, _ = self._coefficients()
            fixed_part = make_tariff(self._spec, link, beta, {}, None, self._aliases())
            return {"Tariff": fixed_part._loaded(self._loadings()).table}
        except ModelError:
            return {}


def _banded(x: Floats) -> Labels:
    """Cut numbers into bands of equal size, named by their least and greatest."""
    codes = pd.qcut(x, _BANDS, duplicates="drop").remove_unused_categories().codes
    ends = pd.Series(x).groupby(codes).agg(["min", "max"]).dropna()
    return Labels(codes, pd.Index([f"{low:.4g} to {high:.4g}" for low, high in ends.to_numpy()]))
