"""A tariff's public face: its tables, its rates, and the changes that a committee makes."""

import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from hglm.errors import ModelError, whole_number
from hglm.families import choose
from hglm.formula.frame import Frame, is_partitioned
from hglm.report.document import Document
from hglm.report.lift import draw_lift
from hglm.report.predictor import Predictor
from hglm.tariff import changes, controls
from hglm.tariff.comparison import TariffComparison, compare
from hglm.tariff.conditions import both, read_condition
from hglm.tariff.contents import LIMIT_ADJUSTMENT, Contents
from hglm.tariff.impact import Impact, measure_impact
from hglm.tariff.keys import Covariate, Key, column
from hglm.tariff.limits import Limits
from hglm.tariff.outcomes import known_outcomes
from hglm.tariff.peril import Peril, distinct_name, on_own_exposures
from hglm.tariff.report import tariff_document
from hglm.tariff.table import RatingTable
from hglm.tariff.totals import rebalancing

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Tariff(Predictor):
    """A rating structure: the premium is a base rate times a relativity from each table.

    You usually get one from a fit's `tariff` method. Its premiums are per unit of exposure. The
    numbers in its tables are called entries. They are relativities, except under the identity link,
    where they are amounts that are added to the base.

    Multiply two tariffs with ``*``, such as frequency by severity, and add perils with ``+``. You
    can also multiply by a loading, or add a flat amount. A method that makes a change returns a new
    tariff, and leaves this one as it was.

    If you add perils that were fitted with different exposure columns, each peril is charged for
    its own exposure. The sum then gives each row's whole premium, rather than a rate per unit.

    The parameters below are for writing a tariff by hand.

    Parameters
    ----------
    base : float
        The base rate.
    relativities : dict of Series
        A table for each rating factor, indexed by level. Name the index after the column of the
        data that holds the level; if it has no name, the table's own name is used.
    per_unit : dict of Series
        A table for each numeric column that has a slope, under that column's name. See the
        attribute `per_unit`. Give an empty dict if there are none.
    multiplicative : bool
        True if the entries multiply the base, and False if they are added to it.
    loadings : dict, optional
        A record, by name, of the loadings that these numbers already include.
    """

    #: Set by the package, as for a fit.
    _write_file: Callable[..., None]
    _may_be_loaded = True

    def __init__(
        self,
        base: float,
        relativities: Mapping[str, pd.Series],
        per_unit: Mapping[str, pd.Series],
        multiplicative: bool,
        loadings: Mapping[str, float] | None = None,
    ) -> None:
        tables = []
        for name, values in relativities.items():
            keys = [Key(column(own or name)) for own in values.index.names]
            tables.append(RatingTable.of(name, keys, values, multiplicative))
        for name, values in per_unit.items():
            keys = [Key(column(own)) for own in values.index.names if own]
            covariates = (Covariate.of(column(name)),)
            tables.append(RatingTable.of(name, keys, values, multiplicative, covariates=covariates))
        for table in tables:
            if table.has_missing_level or not table.cells.index.is_unique:
                raise ModelError(f"The table {table.name!r} has a missing or a repeated level.")
        peril = Peril("rate", float(base), tuple(tables), multiplicative, dict(loadings or {}))
        self._contents = Contents((peril,))

    @classmethod
    def _of(cls, contents: Contents) -> "Tariff":
        tariff = cls.__new__(cls)
        tariff._contents = contents
        return tariff

    def __repr__(self) -> str:
        shown = (f"{x.name}: {x.base:.6g}, {len(x.tables)} tables" for x in self._contents.perils)
        return f"<Tariff: {' + '.join(shown)}>"

    # What it holds.

    @property
    def base(self) -> float:
        """The rate of a policy that is at every base level, and whose covariates are all zero."""
        return self._only.base

    @property
    def relativities(self) -> dict[str, pd.Series]:
        """A dict of tables, one for each term, with the relativity of each level.

        A curve is tabulated at a set of points. A combination of levels that had no rows in the fit
        has NaN.
        """
        return {x.name: x.values for x in self._only.tables if not x.covariates}

    @property
    def per_unit(self) -> dict[str, pd.Series]:
        """A dict of the slopes, each as the relativity for one more unit of its covariate.

        The premium is multiplied by the entry raised to the power of the covariate, so 1.02 means
        2% more for each unit. A slope that differs by level has an entry for each level.
        """
        return {x.name: x.values for x in self._only.tables if x.covariates and x.role == "term"}

    @property
    def multiplicative(self) -> bool:
        """True if the entries multiply the base, and False if they are amounts added to it."""
        return all(peril.multiplicative for peril in self._contents.perils)

    @property
    def loadings(self) -> dict[str, float]:
        """The loadings that the rates include, by name.

        They are already in the base rate, so do not apply them again. In an additive tariff they
        are in the entries too.
        """
        return dict(self._only.loadings)

    @property
    def perils(self) -> dict[str, "Tariff"]:
        """Each peril of a sum as a tariff of its own, by name.

        A minimum or maximum on the total premium does not apply to these.
        """
        contents = replace(self._contents, limits=Limits())
        return {x.name: Tariff._of(replace(contents, perils=(x,))) for x in contents.perils}

    @property
    def changes(self) -> list[str]:
        """The log of the changes made since the fit, in order."""
        return list(self._contents.changes)

    @property
    def rules(self) -> pd.Series:
        """How each table is looked up, in words, including for a new level or an extreme value."""
        return self._contents.rules()

    @property
    def table(self) -> pd.DataFrame:
        """The base rate and every entry, in one DataFrame indexed by ``factor`` and ``level``.

        For a sum of perils, the index starts with ``peril``.
        """
        return self._contents.by_peril(Peril.listing)

    def predict(self, data: Any, *, by_peril: bool = False) -> Any:
        """Give each policy's premium per unit of exposure.

        Parameters
        ----------
        data : DataFrame
            The policies. A Dask DataFrame gives a Dask result.
        by_peril : bool
            Whether to give a column for each peril. If the total has a minimum or a maximum, a last
            column, ``limit adjustment``, shows what that adds or takes off. The columns add up to
            the premium.

        Returns
        -------
        Series or DataFrame
            A peril charges zero for a policy that lacks its cover. The premium is NaN if the policy
            has a missing value, or a combination of levels for which a table has no entry.
        """
        contents = self._contents
        if is_partitioned(data):
            meta = dict.fromkeys(contents.headings, float) if by_peril else ("rate", float)
            return data.map_partitions(self.predict, by_peril=by_peril, meta=meta)
        frame = Frame(data)
        if by_peril:
            return pd.DataFrame(contents.parts(frame).T, frame.index, contents.headings)
        return pd.Series(contents.total(contents.rates(frame)), frame.index, name="rate")

    # Perils.

    def named(self, name: str) -> "Tariff":
        """Give a peril its name. Do this before you add the perils together.

        Parameters
        ----------
        name : str
            The name to use in `perils`, and in every output.

        Returns
        -------
        Tariff
            A copy with that name.
        """
        if not (isinstance(name, str) and name.strip()) or name in ("rate", LIMIT_ADJUSTMENT):
            raise ModelError(f"A peril cannot be named {name!r}.")
        return self._changed([replace(self._only, name=name, is_named=True)], [])

    def when(self, condition: str) -> "Tariff":
        """Charge only the policies that meet a condition, such as having bought the cover.

        The other policies are charged nothing, and need no values for the tariff's rating factors.

        Parameters
        ----------
        condition : str
            Written as for pandas' ``query``, such as ``"theft_premium > 0"`` or
            ``"cover in ['full', 'fire'] and age < 80"``. If the tariff has a condition already, a
            policy must meet both.

        Returns
        -------
        Tariff
            A copy with that condition.
        """
        new = read_condition(condition)
        perils = [replace(x, condition=both(x.condition, new)) for x in self._contents.perils]
        return self._changed(perils, [])

    # Combining and changing.

    def __mul__(self, other: Any) -> "Tariff":
        if isinstance(other, numbers.Real):
            return self.load(float(other))
        if not isinstance(other, Tariff):
            return NotImplemented
        products = [a.times(b) for a in self._contents.perils for b in other._contents.perils]
        return self._joined(other, products)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Tariff":
        if not isinstance(other, numbers.Real):
            return NotImplemented
        return self.load(1 / changes.positive(other, "A divisor"))

    def __add__(self, other: Any) -> "Tariff":
        if isinstance(other, numbers.Real):
            if other == 0:  # As `sum` starts with.
                return self
            amount = Peril("flat amount", changes.finite(other, "An amount"), (), True)
            other = Tariff._of(Contents((amount,), (f"Added a flat amount of {other:.6g}.",)))
        if not isinstance(other, Tariff):
            return NotImplemented
        perils = on_own_exposures([*self._contents.perils, *other._contents.perils])
        return self._joined(other, perils)

    __radd__ = __add__

    def rebase(self, levels: Mapping[str, Any] | None = None) -> "Tariff":
        """Choose the base levels, whose relativity is one. No premium changes.

        Parameters
        ----------
        levels : dict, optional
            The base level of each table that you want to rebase, as in ``{"cover": "full"}``. By
            default every table is rebased to its level with most exposure. Tables that share a
            factor, such as those of make and of model within make, get base levels that occur
            together in the data.

        Returns
        -------
        Tariff
            A copy on the new base levels.
        """
        return self._changed(*changes.rebase(self._contents.perils, levels))

    def override(self, entries: Mapping[str, Any], *, peril: str | None = None) -> "Tariff":
        """Set some entries by hand, and leave the others as they are.

        If you want the other entries to adapt, fit the model again with ``restrict=`` instead.

        If you override a covariate's single slope, the base rate changes so that a policy at the
        average value keeps its premium. To prevent that, override the base too.

        Parameters
        ----------
        entries : dict
            The new entries, by table and then by level, as in ``{"cover": {"full": 1.25}}``. For
            the base rate, give a number under "base". For a covariate with a single slope, give a
            number under its name.
        peril : str, optional
            The peril to change. You must name it if the tariff has several.

        Returns
        -------
        Tariff
            A copy with the new entries.
        """
        names = [own.name for own in self._contents.perils]
        if peril is None and len(names) > 1:
            raise ModelError(f"Say which peril= to override, one of {names}.")
        chosen = names.index(choose("peril", peril or names[0], names))
        return self._changed(*changes.override(self._contents.perils, chosen, entries))

    def round(self, digits: int = 2) -> "Tariff":
        """Round the entries of every table. The base rate is not rounded.

        Rounding moves the total premium a little. Use `rebalance` afterwards to restore it.

        Parameters
        ----------
        digits : int
            The number of decimals. A slope keeps more if it is very small or its covariate is
            large, as a calendar year is, because its rounding error is multiplied by the covariate.

        Returns
        -------
        Tariff
            A rounded copy.
        """
        digits = whole_number("digits", digits, 0)
        perils = [
            replace(peril, tables=tuple(table.rounded(digits) for table in peril.tables))
            for peril in self._contents.perils
        ]
        return self._changed(perils, [f"Rounded the entries to {digits} decimals."])

    def drop(
        self, columns: Any, data: Any, *, exposure: Any = None, peril: str | None = None
    ) -> "Tariff":
        """Stop rating on some columns, such as the year or a factor that the law forbids.

        Their tables are removed, and the base rate changes so that each peril's total premium on
        `data` stays the same. An interaction with another factor is averaged over the dropped
        column. The average uses the same weights at every level of that factor, so the factor does
        not become a proxy for the dropped column.

        Parameters
        ----------
        columns : str or list of str
            The columns to drop. The new tariff does not need them.
        data : DataFrame
            The policies whose total premium must stay the same. If you drop the year and want the
            latest year's premium level, give only that year's policies.
        exposure : str, array or float, optional
            The policies' exposure. By default it is the column that was named in the fit.
        peril : str, optional
            The peril to change. By default all are changed.

        Returns
        -------
        Tariff
            A copy without those columns.
        """
        chosen = self._chosen(peril)
        dropped = controls.drop(self._contents, chosen, columns, Frame(data), exposure)
        return self._changed(*dropped)._keeping_total_of(self, data, exposure)

    def band(
        self,
        breaks: Mapping[str, Any],
        data: Any,
        *,
        exposure: Any = None,
        peril: str | None = None,
    ) -> "Tariff":
        """Replace the curve or slope of a numeric column by bands, with one relativity each.

        The policies of `data` in each band pay the same total premium as before.

        Parameters
        ----------
        breaks : dict
            For each column, the upper ends of its bands, as in ``{"age": [25, 40, 60]}``, or the
            number of bands of equal exposure to make. The first and last bands are open-ended. A
            band with no policies is merged with the next.
        data, exposure, peril
            As in `hglm.Tariff.drop`.

        Returns
        -------
        Tariff
            A banded copy.
        """
        banded = controls.band(self._contents, self._chosen(peril), breaks, Frame(data), exposure)
        return self._changed(*banded)._keeping_total_of(self, data, exposure)

    def clip(self, ranges: Mapping[str, Any], *, peril: str | None = None) -> "Tariff":
        """Put a floor and a ceiling on the relativities of some tables.

        A clipped curve is also held level beyond the ends of its table.

        Parameters
        ----------
        ranges : dict
            The floor and the ceiling for each table, as in ``{"age": (0.8, 2.5)}``. Either may be
            None. They apply to the entries on their present base levels, so `rebase` first.
        peril : str, optional
            The peril to change. By default every peril that has the table is changed.

        Returns
        -------
        Tariff
            A clipped copy.
        """
        return self._changed(*controls.clip(self._contents, self._chosen(peril), ranges))

    def limit(
        self,
        minimum: float | None = None,
        maximum: float | None = None,
        *,
        peril: str | None = None,
    ) -> "Tariff":
        """Set a minimum and a maximum premium, in place of any earlier ones.

        A later `rebalance` leaves the limits as they are, while `load` multiplies them along with
        the rates. A policy with no cover is still charged nothing.

        Parameters
        ----------
        minimum, maximum : float, optional
            The limits, in the units of `predict`, which are usually per unit of exposure.
        peril : str, optional
            The peril to limit. By default the limits apply to the total over all perils.

        Returns
        -------
        Tariff
            A copy with these limits.
        """
        limits = changes.read_limits(minimum, maximum)
        contents = self._contents
        how = f"to {limits}" if limits else "no longer"
        if peril is None and len(contents.perils) > 1:
            limited = Tariff._of(replace(contents, limits=limits))
            return limited._changed(contents.perils, [f"Limited the total premium {how}."])
        (name,) = self._chosen(peril)
        perils = [replace(x, limits=limits) if x.name == name else x for x in contents.perils]
        return self._changed(perils, [f"Limited the premium of {name} {how}."])

    def load(self, factor: float, reason: str = "Loading") -> "Tariff":
        """Multiply every premium by a loading, such as for expenses or inflation.

        Parameters
        ----------
        factor : float
            The loading, such as 1.05 for 5% more.
        reason : str
            The name under which `loadings` and `changes` record it.

        Returns
        -------
        Tariff
            A loaded copy.
        """
        factor = changes.positive(factor, "A loading")
        contents = self._contents
        perils = [
            replace(peril.loaded(factor, reason), limits=peril.limits.scaled(factor))
            for peril in contents.perils
        ]
        loaded = Tariff._of(replace(contents, limits=contents.limits.scaled(factor)))
        what = "every rate and limit" if contents.has_limits else "every rate"
        return loaded._changed(perils, [f"{reason}: {what} times {factor:.6g}."])

    def rebalance(self, data: Any, total: Any = None, *, exposure: Any = None) -> "Tariff":
        """Scale all rates by one factor, so that a portfolio's premiums add up to a target.

        A minimum or maximum premium is not scaled, so the other policies make up the difference. In
        an additive tariff, a table that you have clipped is not scaled either.

        Parameters
        ----------
        data : DataFrame
            The portfolio. It may be a Dask DataFrame.
        total : float, str or Tariff, optional
            The target: a number, the name of a column to add up, or another tariff whose total
            premium to match. By default it is the portfolio's actual total of the fitted response,
            such as its claims cost, counting only the covers that each policy has.
        exposure : str, array or float, optional
            The policies' exposure. By default it is the column that was named in the fit.

        Returns
        -------
        Tariff
            A rebalanced copy.
        """
        wanted = total._contents if isinstance(total, Tariff) else total
        found = rebalancing(self._contents, data, wanted, exposure)
        perils = [peril.rebalanced(found.factor) for peril in self._contents.perils]
        change = f"Rebalanced to a total of {found.total:,.8g} on {found.n_rows:,} rows"
        held = dict.fromkeys(x.name for peril in perils for x in peril.held_tables)
        but = f", except the amounts of {', '.join(held)}" * bool(held)
        before = ", before the limits" * self._contents.has_limits
        said = f"{change}: every rate times {found.factor:.6g}{but}{before}."
        return self._changed(perils, [said])

    def impact(self, data: Any, current: Any, *, cap: Any = None, weights: Any = 1.0) -> Impact:
        """Show how this tariff would change current premiums, and which policies move most.

        Parameters
        ----------
        data : DataFrame
            The policies in force. Those with no cover and no current premium are left out.
        current : str, array or Tariff
            Their current premiums per unit of exposure, as `predict` gives them, or the tariff in
            force.
        cap : float or pair of float, optional
            The largest change allowed in a premium, such as 0.2 for 20% either way, or
            ``(0.1, 0.25)`` for a fall of 10% and a rise of 25%. The premiums that are not capped
            are scaled by one factor, so that the total is still this tariff's.
        weights : str, array or float
            How much each row counts, if the rows are not single policies.

        Returns
        -------
        Impact
            The changes by policy, by size and by rating factor. See `hglm.Impact`.
        """
        frame = Frame(data)
        if (
            isinstance(current, Tariff)
            and current._contents.on_exposure != self._contents.on_exposure
        ):
            raise ModelError(
                "One tariff gives rates per unit of exposure, and the other gives whole premiums, "
                "with each peril charged on its own exposure. Give the current premiums as a "
                "column, on the new tariff's basis."
            )
        given = current.predict(data) if isinstance(current, Tariff) else current
        premiums, volume = frame.vector(given, "current"), frame.vector(weights, "weights")
        return measure_impact(self._contents, frame, premiums, volume, cap)

    def compare(self, old: "Tariff", data: Any, *, exposure: Any = None) -> TariffComparison:
        """Compare this tariff with another, peril by peril and table by table.

        Perils are matched by name, and tables by the columns that they rate on. So you can compare
        a curve with the bands that replace it.

        Parameters
        ----------
        old : Tariff
            The tariff in force.
        data : DataFrame
            The policies. They decide which levels are shown, and give each level's exposure.
        exposure : str, array or float, optional
            The policies' exposure. By default it is the column that was named in the fit.

        Returns
        -------
        TariffComparison
            The old and new entries and premiums. See `hglm.TariffComparison`.
        """
        if not isinstance(old, Tariff):
            raise ModelError(
                "compare takes the old tariff, and then the rows. For a column of current "
                "premiums, use impact."
            )
        return compare(self._contents, old._contents, Frame(data), exposure)

    def plot_lift(
        self, data: Any, ax: "Axes | None" = None, *, bands: int = 10, **columns: Any
    ) -> "Axes":
        """Draw a lift chart: actual experience against the tariff's rate.

        The policies are sorted by their rate, and cut into bands of equal exposure.

        Parameters
        ----------
        data, ax, bands, **columns
            As in `hglm.Tariff.plot_double_lift`.

        Returns
        -------
        matplotlib Axes
        """
        return draw_lift(ax, self._by_input_row(data, columns), bands, self._multiplies)

    # Leaving Python.

    def to_sql(
        self,
        table: str,
        *,
        column: str = "rate",
        dialect: str | None = None,
        by_peril: bool | None = None,
    ) -> str:
        """Write an SQL query that adds the column ``rate`` to a table of policies.

        The query returns one row for each policy. The rate is NULL if a policy cannot be rated.

        Parameters
        ----------
        table : str
            The name of the table, with its schema if that is needed. Its columns must have the
            names that were used in the fit.
        column : str
            The name of the new column.
        dialect : str, optional
            The database: "sqlite", "duckdb", "postgresql", "mysql" or "mariadb". You may also give
            "sqlserver", "snowflake", "bigquery", "spark" or "oracle", but those queries have not
            been run on the databases themselves. The default query runs in SQLite and DuckDB.
        by_peril : bool, optional
            Whether to add a column for each peril too, such as ``rate_theft``. By default they are
            added if there are several perils, and any of them has a name or a condition.

        Returns
        -------
        str
            The query.
        """
        from hglm.tariff.sql import query

        return query(self._contents, table, column, dialect, by_peril)

    def export(
        self, path: Any, *, title: str | None = None, data: Any = None, current: Any = None
    ) -> None:
        """Write the tariff as a report, a workbook or a set of tables.

        If writing fails, an existing file of that name is left as it was.

        Parameters
        ----------
        path : str or Path
            The file, whose extension chooses the format. Use .html for a report with charts, and
            .xlsx for a workbook with a premium calculator. You can edit the workbook's entries, and
            read it back with `hglm.load`. The other formats are .csv, .json, .md and .tex.
        title : str, optional
            The heading.
        data : DataFrame, optional
            Policies. If you give them, the export includes their premiums by peril and in total.
        current : str, array or Tariff, optional
            Those policies' current premiums, as in `hglm.Tariff.impact`. If you give them, the
            export includes the impact of the new tariff.
        """
        from hglm.tariff.export import export

        export(self, path, title, data, current)

    def save(self, path: Any) -> None:
        """Save the tariff as a JSON file, which `hglm.load` opens.

        Parameters
        ----------
        path : str or Path
            The file. If saving fails, an existing file of that name is left as it was.
        """
        self._write_file(path, self._contents)

    # What the methods above share.

    @property
    def _only(self) -> Peril:
        if len(perils := self._contents.perils) > 1:
            raise ModelError(f"This tariff is a sum. Take one of its .perils: {list(self.perils)}.")
        return perils[0]

    @property
    def _multiplies(self) -> bool:
        return self.multiplicative

    def _by_input_row(self, data: Any, columns: dict[str, Any]) -> pd.DataFrame:
        for name in columns.keys() - {"response", "exposure"}:
            raise ModelError(f"A tariff takes response= and exposure=, but not {name}=.")
        given = columns.get("response"), columns.get("exposure")
        return known_outcomes(self._contents, Frame(data), *given)

    def _chosen(self, peril: str | None) -> list[str]:
        """Name the perils that a change applies to: the one that is given, or else all."""
        names = [own.name for own in self._contents.perils]
        return names if peril is None else [choose("peril", peril, names)]

    def _changed(self, perils: Iterable[Peril], done: Iterable[str]) -> "Tariff":
        changed = (*self._contents.changes, *done)
        return Tariff._of(replace(self._contents, perils=tuple(perils), changes=changed))

    def _keeping_total_of(self, earlier: "Tariff", data: Any, exposure: Any) -> "Tariff":
        """Restore the total, where its limits now bind on other rows than they did."""
        if not self._contents.limits:
            return self
        return self.rebalance(data, earlier, exposure=exposure)

    def _joined(self, other: "Tariff", perils: Iterable[Peril]) -> "Tariff":
        a, b = self._contents, other._contents
        if a.limits or b.limits:
            raise ModelError(
                "One of these tariffs has limits on its total. Combine the tariffs first, and "
                "then limit the result."
            )
        for name in a.context.keys() & b.context.keys():
            if a.context[name] is not b.context[name] and repr(a.context[name]) != repr(
                b.context[name]
            ):
                raise ModelError(
                    f"The two tariffs have different things named {name!r} in context=."
                )
        named: dict[str, Peril] = {}
        for peril in perils:
            name = distinct_name(peril.name, "", named)
            named[name] = replace(peril, name=name)
        notes = tuple(dict.fromkeys(a.notes + b.notes))
        is_sum = len(named) > max(len(a.perils), len(b.perils))
        log = changes.joined_log(a, b) if is_sum else a.changes + b.changes
        dicts = {**b.example, **a.example}, {**a.context, **b.context}
        return Tariff._of(Contents(tuple(named.values()), log, notes, *dicts))

    def _document(self, alpha: float, full: bool) -> Document:
        return tariff_document(self._contents, full)
