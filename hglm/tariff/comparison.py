"""Two tariffs side by side, table by table."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hglm._typing import Floats
from hglm.errors import DataError, ModelError
from hglm.families import choose
from hglm.formula.frame import Frame
from hglm.formula.labels import Labels
from hglm.formula.selection import refuse
from hglm.report.document import Document, label
from hglm.report.reported import Reported
from hglm.tariff.contents import Contents
from hglm.tariff.forms import as_read, written
from hglm.tariff.grouping import row_levels
from hglm.tariff.peril import Peril, distinct_name
from hglm.tariff.table import RatingTable
from hglm.tariff.totals import volumes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A number with more values than these is shown in this many bands.
_BANDS = 20
# A chart names this many levels, and a summary this many of those that move most.
_MOST_DRAWN = 30
_MOST_SHOWN = 15
# A level with less than this share of its table's exposure is not named in a summary.
_LEAST_SHARE = 0.002
_TOTAL = "Total"
_FORMS = {"old base": ",.6g", "new base": ",.6g", "change": "+.1%"}


@dataclass(frozen=True)
class TariffComparison(Reported):
    """Two tariffs applied to the same policies, as returned by `hglm.Tariff.compare`.

    Attributes
    ----------
    perils : DataFrame
        A row for each peril and one for the total. The columns are the ``old base`` and
        ``new base`` rates, the policies' ``old total`` and ``new total`` premiums, and the
        ``change`` in that total.
    table : DataFrame
        A row for each peril, factor and level. The columns are the level's ``exposure``; its
        ``old`` and ``new`` entries and their ``change``; and its policies' average ``old premium``
        and ``new premium``, with the ``premium change``.

        If the policies in a level have different entries, as they do in a band of a curve, the
        average is shown. If the two tables have no base level in common, the old entries are
        rescaled so that the median change is zero.
    """

    perils: pd.DataFrame
    table: pd.DataFrame
    _multiplies: bool = True

    def __repr__(self) -> str:
        return f"<TariffComparison: the total changes by {self.perils['change'].iloc[-1]:+.1%}>"

    def plot(self, factor: str, peril: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """Plot a factor's old and new entries, over its exposure.

        Parameters
        ----------
        factor : str
            As in `table`.
        peril : str, optional
            By default the first that has the factor.
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib Axes
        """
        from hglm.report import plots

        factors = list(self.table.index.unique("factor"))
        rows = self.table.xs(choose("factor", factor, factors), level="factor")
        perils = list(rows.index.unique("peril"))
        rows = rows.xs(choose("peril", peril or perils[0], perils), level="peril")
        title = plots.text(factor)
        if len(rows) > _MOST_DRAWN:
            title += f": the {_MOST_DRAWN} largest of {len(rows):,} levels"
            rows = rows.nlargest(_MOST_DRAWN, "exposure")
        ax = plots.axes(ax)
        x = np.arange(len(rows))
        ax.plot(x, rows["old"], "s", color=plots.ACTUAL, fillstyle="none", label="Old")
        ax.plot(x, rows["new"], "o", color=plots.MODEL, markersize=4.5, label="New")
        plots.leave_room(ax, rows[["old", "new"]].to_numpy())
        ax.set(xlabel=title, ylabel="Entry", xlim=(-0.6, len(rows) - 0.4))
        plots.name_ticks(ax, rows.index)
        plots.volume_bars(ax, x, rows["exposure"], 0.8)
        plots.legend(ax)
        return ax

    def _document(self, alpha: float, full: bool) -> Document:
        old, new, change = self.perils[["old total", "new total", "change"]].iloc[-1]
        facts = {"Old total": old, "New total": new, "Change of the total": written(change, "+.1%")}
        notes = ["Where the base levels differ, the old entries are restated on the new base."]
        if not full:
            tables = {
                "Perils": as_read(self.perils, _FORMS),
                "Entries that move most": self._movers(),
            }
            return Document("Two tariffs", facts, tables, notes)
        charts: dict[str, dict[str, Any]] = {}
        for peril, factor in self.table.index.droplevel("level").unique():
            charts.setdefault(peril, {})[factor] = partial(self._draw, factor, peril)
        tables = {"Perils": self.perils, "Tables": self.table}
        return Document("Two tariffs", facts, tables, notes, charts=charts)

    def _draw(self, factor: str, peril: str, figure: Any) -> None:
        self.plot(factor, peril, figure.subplots())

    def _movers(self) -> pd.DataFrame:
        table = self.table
        shares = table["exposure"] / table.groupby(level=[0, 1])["exposure"].transform("sum")
        moves = table.loc[shares >= _LEAST_SHARE, ["old", "new", "change", "premium change"]]
        moves = moves[moves["change"].abs() > 1e-9]
        largest = moves.sort_values("change", key=abs, ascending=False).head(_MOST_SHOWN)
        shares_of_old = ["premium change"] + ["change"] * self._multiplies
        return as_read(largest, dict.fromkeys(shares_of_old, "+.1%"))


@dataclass(frozen=True)
class _Side:
    """One tariff's peril on the rows: its premium for each, and which it covers."""

    peril: Peril
    context: Mapping[str, Any]
    premiums: Floats
    covered: Any

    def entries(self, columns: frozenset[str], frame: Frame) -> Floats:
        """Give each row the joint effect of the tables on some columns; NaN if it is uncovered."""
        effects = np.where(self.covered, 0.0, np.nan)
        rows = frame.select(self.covered)
        for table in self.peril.tables:
            if frozenset(table.columns) == columns and len(rows):
                effects[self.covered] += table.to_effects(table.apply(rows, self.context))
        return effects


def compare(new: Contents, old: Contents, frame: Frame, exposure: Any) -> TariffComparison:
    """Pair the perils by name, and their tables by the columns that they read."""
    if not len(frame):
        raise DataError("The data have no rows.")
    if new.on_exposure != old.on_exposure:
        raise ModelError(
            "One tariff gives rates per unit of exposure, and the other gives whole premiums, with "
            "each peril charged on its own exposure, so their tables cannot be set side by side."
        )
    # A tariff that was written by hand names no exposure, and so takes the other's.
    volume = volumes(new if any(x.exposure for x in new.perils) else old, frame, exposure)
    (old_sides, old_totals), (new_sides, new_totals) = (
        _sides(x, frame, volume) for x in (old, new)
    )
    if len(old_sides) == len(new_sides) == 1:
        old_totals.index = new_totals.index
        old_sides = dict(zip(new_sides, old_sides.values(), strict=True))
    perils = pd.concat({"old": old_totals, "new": new_totals}, axis=1, sort=False)
    perils = pd.DataFrame(
        {f"{side} {x}": perils[side, x] for x in ("base", "total") for side in ("old", "new")}
    )
    totals = perils[["old total", "new total"]].fillna(0.0)
    total = distinct_name(_TOTAL, "all perils", dict.fromkeys(perils.index))
    perils = pd.concat([perils.assign(**totals), totals.sum().to_frame(total).T])
    perils["change"] = perils["new total"] / perils["old total"].replace(0.0, np.nan) - 1
    shared = [name for name in new_sides if name in old_sides]
    if not shared:
        raise ModelError(
            f"The tariffs share no peril: the old has {list(old_sides)}, and the new "
            f"{list(new_sides)}. Give them the same names with named(), or use impact()."
        )
    tables = {
        (name, factor): table
        for name in shared
        for factor, table in _tables(old_sides[name], new_sides[name], frame, volume)
    }
    names = ["peril", "factor", "level"]
    table = _in_given_order(pd.concat(tables, names=names)) if tables else _no_tables(names)
    multiplies = all(new_sides[name].peril.multiplicative for name in shared)
    return TariffComparison(perils.rename_axis("peril"), table, multiplies)


def _in_given_order(table: pd.DataFrame) -> pd.DataFrame:
    """Give the index codes that rise, since pandas warns at any look-up among others."""
    layers = (table.index.get_level_values(k).factorize() for k in range(table.index.nlevels))
    codes, levels = zip(*layers, strict=True)
    index = pd.MultiIndex(levels, codes, names=table.index.names)
    return table.set_axis(index).iloc[np.lexsort(codes[1::-1])]


def _no_tables(names: Sequence[str]) -> pd.DataFrame:
    columns = ["exposure", "old", "new", "change", "old premium", "new premium", "premium change"]
    return pd.DataFrame(columns=[*names, *columns], dtype=float).set_index(list(names))


def _sides(
    contents: Contents, frame: Frame, volume: Floats
) -> tuple[dict[str, _Side], pd.DataFrame]:
    """Give each peril on the rows, and the ``base`` and ``total`` under each heading."""
    rates = contents.rates(frame)
    parts = contents.charge(rates)
    refuse(np.isnan(parts.sum(axis=0) * volume), "There is no rate or no exposure", frame.index)
    sides = {
        peril.name: _Side(peril, contents.context, premiums, covers == 1)
        for peril, premiums, covers in zip(contents.perils, parts, rates.covers, strict=False)
    }
    bases = pd.Series({peril.name: peril.base for peril in contents.perils})
    totals = pd.DataFrame({"total": parts @ volume}, contents.headings).assign(base=bases)
    return sides, totals


def _tables(
    old: _Side, new: _Side, frame: Frame, volume: Floats
) -> Iterator[tuple[str, pd.DataFrame]]:
    """Give a table for each set of columns that either peril rates on."""
    if old.peril.multiplicative != new.peril.multiplicative:
        raise ModelError(
            f"The entries of {new.peril.name} add in one tariff, and multiply in the other, so "
            "their tables cannot be compared. Use impact() to compare the premiums."
        )
    is_covered = old.covered | new.covered
    if not is_covered.any():  # The rows need not have its columns.
        return
    context = {**old.context, **new.context}
    # A peril that is charged on its own exposure has that in its premiums already.
    units = np.where(is_covered, new.peril.units(frame), 0.0)
    volume = volume * is_covered
    groups: dict[frozenset[str], list[RatingTable]] = {}
    for table in (*new.peril.tables, *old.peril.tables):
        groups.setdefault(frozenset(table.columns), []).append(table)
    for columns, tables in groups.items():
        names = tables[0].columns
        levels = [row_levels(name, tables, frame, context, _BANDS) for name in names]
        codes, index = _combinations(levels)
        mean = partial(_mean, codes=codes, n_levels=len(index))
        exposure = np.bincount(codes, volume * units, len(index))
        # A mean of logarithms would follow the few rows at a curve's far end.
        entries = (tables[0].from_effects(x.entries(columns, frame)) for x in (old, new))
        effects = [tables[0].to_effects(mean(x, volume * units)) for x in entries]
        effects[0] += _change_of_base(effects[0], effects[1], exposure)
        before, after = map(tables[0].from_effects, effects)
        premiums = mean(old.premiums, volume), mean(new.premiums, volume)
        with np.errstate(all="ignore"):
            found = {
                "exposure": exposure,
                "old": before,
                "new": after,
                "change": after / before - 1 if tables[0].multiplicative else after - before,
                "old premium": premiums[0],
                "new premium": premiums[1],
                "premium change": premiums[1] / premiums[0] - 1,
            }
        table = pd.DataFrame(found, index)
        yield ":".join(names), table[table["exposure"] > 0]


def _change_of_base(old: Floats, new: Floats, exposure: Floats) -> float:
    """Give the part of the change in a table's effects that comes from another base level.

    That is none if a level is neutral in both, and otherwise the median change over the exposure.
    """
    moves = new - old
    known = np.flatnonzero(np.isfinite(moves))
    if not len(known) or ((old == 0) & (new == 0)).any():
        return 0.0
    order = known[np.argsort(moves[known])]
    cumulative = exposure[order].cumsum()
    return float(moves[order[np.searchsorted(cumulative, cumulative[-1] / 2)]])


def _combinations(levels: Sequence[Labels]) -> tuple[Any, pd.Index]:
    """Give each row's code among the combinations that occur, and their names."""
    stacked = np.array([own.codes for own in levels], dtype=np.int64)
    found, codes = np.unique(stacked, axis=1, return_inverse=True)
    names = [np.array(list(map(label, own.levels)), dtype=object) for own in levels]
    parts = (own[places] for own, places in zip(names, found, strict=True))
    return codes.ravel(), pd.Index([":".join(x) for x in zip(*parts, strict=True)])


def _mean(values: Floats, volume: Floats, codes: Any, n_levels: int) -> Floats:
    """Average by level over the rows that have a value."""
    weights = volume * ~np.isnan(values)
    sums = np.bincount(codes, np.where(weights > 0, values, 0.0) * weights, n_levels)
    with np.errstate(invalid="ignore"):
        return sums / np.bincount(codes, weights, n_levels)
