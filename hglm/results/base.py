"""What every fitted model has, whether an HGLM or a credibility model."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hglm._typing import Bools, Floats
from hglm.errors import (
    ApproximationWarning,
    DataError,
    DataWarning,
    ModelError,
    SeparationWarning,
    warn,
)
from hglm.families import LINKS, choose
from hglm.formula import Design, DesignSpec
from hglm.formula.design import column_means
from hglm.formula.frame import Frame
from hglm.formula.held_out import held_out_rows
from hglm.formula.labels import Labels, banded
from hglm.formula.safety import whole_context
from hglm.report.export import write_whole, writer_for
from hglm.report.lift import draw_lift, summed
from hglm.report.predictor import Predictor
from hglm.results.predicting.estimability import undetermined_rows
from hglm.results.rating import charts
from hglm.results.rating.rating_tables import (
    LevelEffects,
    Rating,
    fixed_tables,
    make_tariff,
    random_tables,
)
from hglm.results.report import full_report
from hglm.tariff import Tariff, rules
from hglm.tariff.grids import tabled_grids, tabled_terms, term_grid, volumes
from hglm.tariff.table import RatingTable, find_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More bars than these cannot be labelled on one axis; numbers are then cut into bands.
_MOST_BARS = 30
_BANDS = 15
NO_ROWS = (
    "This needs the fitted rows, which a model does not hold if it was loaded, updated, or fitted "
    "on partitions of a Dask DataFrame. Pass the data if the method takes them, or else fit the "
    "model again in memory."
)


class Result(Predictor):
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
    def _fixed_rating(self) -> Rating:
        """Give the link, β and the loadings."""

    @abstractmethod
    def _record(self, intervals: bool) -> Any:
        """Give the estimates to save."""

    def _undetermined(self, design: Design) -> Bools:
        """Mark new rows that the fit cannot price, with a warning."""
        rating = self._fixed_rating()
        if rating.aliases is None:
            return np.zeros(design.fixed.n_rows, dtype=bool)
        return undetermined_rows(design, rating.beta, rating.aliases)

    def _level_effects(self, data: Any) -> dict[str, list[LevelEffects]]:
        """Give the random terms' effects by label, with any forecasts that some rows need."""
        return {}

    def _rating(self, data: Any) -> Rating:
        return replace(self._fixed_rating(), random=self._level_effects(data))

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
        self._write_file(path, type(self), self._without_rows(), self._record(intervals))

    def export(self, path: Any, *, title: str | None = None, held_out: Any = None) -> None:
        """Write every table, and the tariff, to one file. If that fails, an earlier one is kept.

        Parameters
        ----------
        path : str or Path
            Its extension chooses the format: .xlsx, .csv, .json, .md or .tex; or .html for a
            report with a chart of each factor, which lists only the extremes of a large one.
        title : str, optional
            The heading.
        held_out : DataFrame, optional
            Rows with their response that the fit has not seen, for the balance and the charts.
        """
        write = writer_for(path)
        rows = None if held_out is None else self._observed(held_out, {})
        write_whole(path, write(full_report(self, title, rows)))

    def tariff(self, data: Any = None) -> Tariff:
        """Give the base rate and the relativities of every factor, base levels included.

        Parameters
        ----------
        data : DataFrame, optional
            Rows whose values the curves are tabulated at, and whose new times a series forecasts.
            By default a curve has the fitted values, or some 500 points where there are more.

        Returns
        -------
        Tariff
        """
        tariff = self._tariff(data)
        for text in tariff._contents.empty_levels:
            warn(text, SeparationWarning)
        for text in tariff._contents.thin_ends:
            warn(text, ApproximationWarning)
        return tariff

    def relativities(self, name: str) -> pd.DataFrame:
        """Tabulate one term: a factor, a spline, a smooth, an interaction or a random term.

        Parameters
        ----------
        name : str
            The term as the formula has it, or a column that only one term reads.

        Returns
        -------
        DataFrame
            A row for each level or point, with its ``relativity``, the ``lower`` and ``upper`` ends
            of its 95% interval, and the ``exposure`` of the fitted rows. Under the logit link the
            relativity is an odds ratio. Under links other than log and logit, the column is named
            ``effect``. A numeric column has one row, with an empty label, for a rise of one unit.
            So has a boolean column, for True against False. The exposure of such a row is that of
            all fitted rows. If a factor's first level had no claims, the base is its level with the
            most exposure.
        """
        table = self._table(name)[1]
        if doubt := rules.doubt(table):
            warn(doubt, SeparationWarning)
        entry = "relativity" if table.multiplicative else "effect"
        return table.cells.drop(columns="no_claims").rename(columns={"value": entry})

    def plot_factor(
        self, name: str, data: Any = None, ax: "Axes | None" = None, **columns: Any
    ) -> "Axes":
        """Plot a term's relativities with their intervals, actual and expected means, and exposure.

        The means are those of all rows at a level, so they hold the other factors' effects too.
        They are rescaled to the relativities. Many levels are ranked, and shown in bands.

        Parameters
        ----------
        name : str
            As in `relativities`.
        data : DataFrame, optional
            Rows with their response. By default those that were fitted, if the model has them.
        ax, **columns
            As in `plot_actual_expected`.

        Returns
        -------
        matplotlib Axes
        """
        term, table = self._table(name)
        rows = self._design if data is None else self._observed(data, columns)
        return self._plot_factor(table, term, rows, ax)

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
        labels = frame.labels(by).in_natural_order()
        title = plots.text(by)
        if len(labels.levels) > _MOST_BARS and not isinstance(frame[by], Labels):
            labels = banded(frame.numbers(by), _BANDS)
        ordered = labels.ordered or not isinstance(frame[by], Labels)
        means = summed(rows, labels.codes[rows.index], self._multiplies)
        means.index = pd.Index([*labels.levels, "missing"], dtype=object)[means.index]
        if len(means) > _MOST_BARS:
            title += f": the {_MOST_BARS} largest of {len(means):,} levels"
            means = means.nlargest(_MOST_BARS, "volume")
            ordered = False
        return plots.actual_expected(ax, means, title, ordered and "missing" not in means.index)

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
        rows = self._rows() if data is None else self._observed(data, columns)
        return self._plot_lift(rows, ax, bands)

    # What the methods above, and the report, share.

    @property
    def _multiplies(self) -> bool:
        return LINKS[self._fixed_rating().link].unitless

    @property
    def _means(self) -> Mapping[str, float]:
        design = self._design
        return self._spec.means if design is None else column_means(design.column_sums)

    def _without_rows(self) -> DesignSpec:
        """Give the specification with what it must know of the rows."""
        if self._design is None:
            return self._spec
        return replace(self._spec, volumes=volumes(self._design), means=self._means)

    def _tariff(self, data: Any) -> Tariff:
        spec = replace(self._spec, means=self._means)
        return make_tariff(spec, self._rating(data), self._design, data)

    def _tables(self) -> list[tuple[int | None, RatingTable]]:
        """Give the table of every term that has one, with a random term's number."""
        spec = self._spec
        rating = self._rating(None)
        _, fixed = fixed_tables(spec, rating, tabled_grids(spec.fixed), self._design)
        found: list[tuple[int | None, RatingTable]] = [(None, table) for table in fixed]
        random = random_tables(spec, rating, self._design)
        return found + [(k, table) for k, table in random if table.role == "term"]

    def _table(self, name: str) -> tuple[int | None, RatingTable]:
        if name in tabled_terms(self._spec.fixed):
            term_grid(self._spec.fixed, name)  # If it has no table, this says why.
        tables = self._tables()
        chosen = find_table(name, [table for _, table in tables])
        return next(pair for pair in tables if pair[1] is chosen)

    def _plot_factor(
        self, table: RatingTable, term: int | None, design: Design | None, ax: "Axes | None"
    ) -> "Axes":
        rows = None
        if design is not None and (term is None or design.groups[term].codes.ndim == 1):
            outcomes = self._factor_outcomes(design)
            priced = np.isin(np.arange(len(design.rows)), outcomes.index)
            levels = None if term is None else design.groups[term].codes[priced]
            rows = charts.Experience(outcomes, design.frame.select(priced), levels)
        link = LINKS[self._fixed_rating().link]
        return charts.draw_factor(table, rows, link, whole_context(self._spec), ax)

    def _factor_outcomes(self, design: Design) -> pd.DataFrame:
        """Give the outcomes that a factor's chart sets beside its relativities."""
        return self._outcomes(design)

    def _row_deviances(self, design: Design) -> Floats | None:
        """Give each row's deviance, if the predicted mean does not settle it."""
        return None

    def _plot_lift(self, design: Design, ax: "Axes | None", bands: int) -> "Axes":
        return draw_lift(ax, self._outcomes(design), bands, self._multiplies)

    def _observed(self, data: Any, columns: dict[str, Any]) -> Design:
        """Build the design of rows with a response, without those that the model cannot price."""
        return self._usable(data, columns)[0]

    def _usable(
        self, data: Any, columns: dict[str, Any], with_scale: bool = False
    ) -> tuple[Design, Bools]:
        frame = Frame(data)
        given = {
            name: x if x is None or isinstance(x, str) else frame.vector(x, name)
            for name, x in (dict.fromkeys(("weights", "exposure", "offset")) | columns).items()
        }
        rows = held_out_rows(self._spec, frame, given, with_scale)
        if rows.design is None:
            raise DataError("The model can price none of these rows.")
        causes = (*rows.missing.items(), *rows.unseen.items())
        if lost := dict.fromkeys(name for name, own in causes if own.any()):
            warn(
                f"Rows with a missing value or a new level of {', '.join(lost)} are left out.",
                DataWarning,
            )
        return rows.design, rows.usable

    def _by_input_row(self, data: Any, columns: dict[str, Any]) -> pd.DataFrame:
        design, usable = self._usable(data, columns)
        outcomes = self._outcomes(design)
        return outcomes.set_axis(np.flatnonzero(usable)[design.rows][outcomes.index])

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
