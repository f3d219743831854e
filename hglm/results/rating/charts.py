"""The numbers of a factor's chart: its relativities, beside what some rows did and should do."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hglm._typing import Floats, Ints
from hglm.families.links import Link
from hglm.formula.frame import Frame
from hglm.formula.labels import MISSING, Labels
from hglm.report.document import label
from hglm.report.lift import equal_bands, summed
from hglm.tariff.grids import off_curves
from hglm.tariff.keys import Key, column
from hglm.tariff.table import RatingTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More levels than these are ranked, and shown in bands of equal exposure.
_MOST_LEVELS = 30
_RANKED_BANDS = 20
# A curve's rows are summed in at most this many steps, and this many curves share a chart.
_MOST_STEPS = 25
_MOST_CURVES = 6


@dataclass(frozen=True)
class Experience:
    """Rows with their response.

    Attributes
    ----------
    outcomes : DataFrame
        Their ``actual`` and ``expected`` totals, and their ``volume``.
    frame : Frame
        Their columns in the fixed part.
    levels : int array or None
        Their levels of the random term in question.
    """

    outcomes: pd.DataFrame
    frame: Frame
    levels: Ints | None


def draw_factor(
    table: RatingTable,
    rows: Experience | None,
    link: Link,
    context: Mapping[str, Any],
    ax: "Axes | None",
) -> "Axes":
    """Draw the kind of chart that suits a table."""
    from hglm.report import factor_plots

    name = {"log": "Relativity", "logit": "Odds ratio"}.get(link.name, "Effect")
    if rows and not table.keys:
        present = ~rows.frame.lacking(table.columns)  # A missing number has no place on a line.
        rows = replace(rows, outcomes=rows.outcomes[present], frame=rows.frame.select(present))
        table = _slope_as_curve(table, rows, context)
    cells = table.cells.drop(columns="no_claims").rename(columns={"exposure": "volume"})
    codes = None
    if rows:
        codes = table.nearest_cells(rows.frame, context) if rows.levels is None else rows.levels
        known = (codes >= 0) & ~off_curves(table.keys, rows.frame)
        rows = replace(rows, outcomes=rows.outcomes[known])
        codes = codes[known]
        cells["volume"] = np.bincount(codes, rows.outcomes["volume"], len(cells))
    if table.covariates:  # The rows' means say nothing of a slope.
        name += " per unit"
        rows = None
    scale = _Scale(table, cells, rows, link)
    headings = [key.heading for key in table.keys] or [table.name]
    curves = [k for k, key in enumerate(table.keys) if key.is_curve]
    if len(curves) > 1:
        surface = _weighted_means(cells, [cells.index.get_level_values(k) for k in curves[:2]])
        surface = surface.rename_axis([headings[k] for k in curves[:2]])
        return factor_plots.surface(ax, surface, name, table.multiplicative)
    if curves:
        parts = _curves(table, cells, curves[0], codes, scale)
        return factor_plots.curves(ax, parts, headings[curves[0]], name, table.neutral)
    title = ":".join(headings)
    if table.is_pair or table.is_steps:
        used = ~replace(table, cells=table.cells.assign(exposure=cells["volume"])).spare_cells
        if table.is_pair:
            shown = cells[used].rename_axis(headings)
            return factor_plots.heat_map(ax, shown, name, table.multiplicative)
        means = None
        if rows and codes is not None:
            means = scale.observed(_runs(cells.index[used])[codes])
        return factor_plots.steps(ax, cells[used], means, title, name, table.neutral)
    ordered = len(table.keys) == 1 and table.keys[0].bands is not None
    groups = np.arange(len(cells))
    if len(cells) > _MOST_LEVELS:
        groups = equal_bands(cells["value"], cells["volume"].fillna(1.0), _RANKED_BANDS)
        title += f": {len(cells):,} levels by rank, in bands of equal exposure"
        shown = _weighted_means(cells, groups)
        shown.index = pd.RangeIndex(1, len(shown) + 1)
        groups = np.unique(groups, return_inverse=True)[1]
        ordered = True
    else:
        shown = cells.set_axis(table.level_names)
    if rows and codes is not None:
        observed = scale.observed(groups[codes]).reindex(range(len(shown))).set_axis(shown.index)
        shown = shown.join(observed.drop(columns="volume"))
    return factor_plots.levels(ax, shown, title, name, table.neutral, ordered)


class _Scale:
    """Moves the rows' means to the scale of a table, so that overall the expected ones match it."""

    def __init__(
        self, table: RatingTable, cells: pd.DataFrame, rows: Experience | None, link: Link
    ) -> None:
        self.rows = rows
        self._table = table
        self._link = link
        if rows and len(rows.outcomes):
            overall = rows.outcomes["expected"].sum() / rows.outcomes["volume"].sum()
            volume = cells["volume"] if cells["volume"].sum() else pd.Series(1.0, cells.index)
            centre = (cells["value"] * volume).sum() / volume.sum()
            self._shift = table.to_effects(centre) - link(np.array(overall))

    def observed(self, codes: Ints, chosen: Any = slice(None)) -> pd.DataFrame:
        """Give the ``actual`` mean between its ends, the ``expected`` one, and the ``volume``."""
        assert self.rows is not None
        sums = summed(self.rows.outcomes[chosen], codes, self._link.unitless)
        means = {
            "actual": sums["actual"],
            "actual_lower": sums["actual"] - sums["margin"],
            "actual_upper": sums["actual"] + sums["margin"],
            "expected": sums["expected"],
        }
        found = pd.DataFrame(means)
        if len(found):
            low = -np.inf if self._link.name == "identity" else 0.0
            high = 1.0 if self._link.unitless and self._link.name != "log" else np.inf
            with np.errstate(all="ignore"):
                effects = self._link(found.clip(low, high).to_numpy()) + self._shift
            found[:] = self._table.from_effects(effects)
        return found.replace([np.inf, -np.inf], np.nan).assign(volume=sums["volume"])


def _slope_as_curve(
    table: RatingTable, rows: Experience, context: Mapping[str, Any]
) -> RatingTable:
    """Tabulate a covariate's effect along its column, relative to that at its mean."""

    def read(frame: Frame) -> Any:
        return math.prod(covariate.read(frame, context) for covariate in table.covariates)

    name, *others = table.columns
    x = rows.frame[name]
    if others or isinstance(x, Labels) or not all(own.rowwise for own in table.expressions):
        return table
    points = np.unique(np.quantile(1.0 * x, np.linspace(0, 1, 400), method="lower"))
    mean = np.average(read(rows.frame), weights=rows.outcomes["volume"])
    slopes = table.to_effects(table.cells[["value", "lower", "upper"]].to_numpy())
    value, *ends = table.from_effects((read(Frame({name: points})) - mean)[:, None] * slopes).T
    curve = RatingTable.of(
        table.name, [Key(column(name), "level")], pd.Series(value, points), table.multiplicative
    )
    return replace(
        curve, cells=curve.cells.assign(lower=np.minimum(*ends), upper=np.maximum(*ends))
    )


def _weighted_means(cells: pd.DataFrame, groups: Any) -> pd.DataFrame:
    """Average the entries and their ends within groups of cells, and add up the volumes."""
    weights = cells["volume"].fillna(1.0) + 1e-300
    totals = cells.drop(columns="volume").mul(weights, axis=0).groupby(groups).sum(min_count=1)
    means = totals.div(weights.groupby(groups).sum(), axis=0)
    return means.assign(volume=cells["volume"].groupby(groups).sum(min_count=1))


def _curves(
    table: RatingTable, cells: pd.DataFrame, along: int, codes: Ints | None, scale: _Scale
) -> dict[str, tuple[pd.DataFrame, pd.DataFrame]]:
    """Give each curve by its points, and its volumes and means by the middles of even steps."""
    x = cells.index.get_level_values(along).to_numpy(float)
    middles, width = _steps(x)
    others = cells.index.droplevel(along) if len(table.keys) > 1 else pd.Index([""] * len(x))
    curve, names = pd.factorize(others)
    sizes = np.bincount(curve, cells["volume"].fillna(0.0))
    parts = {}
    for k in np.sort(np.argsort(-sizes, kind="stable")[:_MOST_CURVES]):
        own = curve == k
        steps = cells.loc[own, ["volume"]].groupby(middles[own]).sum(min_count=1)
        if scale.rows and codes is not None:
            steps = scale.observed(middles[codes[own[codes]]], own[codes])
        parts[label(names[k])] = cells[own].set_axis(x[own]), steps.assign(width=width)
    return parts


def _runs(bands: pd.Index) -> Floats:
    """Give each band the middle of a run of its neighbours. That for missing values is alone."""
    places = pd.Series(np.arange(len(bands), dtype=float))
    runs = places // math.ceil(len(bands) / _MOST_STEPS)
    runs[bands.astype(object) == MISSING] = -1
    return places.groupby(runs).transform("mean").to_numpy()


def _steps(x: Floats) -> tuple[Floats, float]:
    """Give the middle of each point's step, and their width. Whole numbers get whole steps."""
    width = float(np.ptp(x)) / _MOST_STEPS
    if (x == np.rint(x)).all():
        width = max(np.ceil(width), 1.0)
        return x.min() + (x - x.min()) // width * width + (width - 1) / 2, width
    width = width or 1.0
    return x.min() + (np.minimum((x - x.min()) // width, _MOST_STEPS - 1) + 0.5) * width, width
