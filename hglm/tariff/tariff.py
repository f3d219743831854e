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
    """A premium per unit of exposure: a base rate times an entry from each table.

    A fit's `tariff` method makes one. Tariffs multiply, as a frequency's by a severity's, and add,
    as perils do. Every change gives a new tariff. Under the identity link the entries are amounts,
    which add instead. A sum of perils whose exposures differ charges each on its own, and so gives
    each row's whole premium.

    Parameters
    ----------
    base, relativities, per_unit, multiplicative, loadings
        As the attributes, to write a tariff by hand. Each table's index is named after the column
        that it is looked up by, and each table in `per_unit` after its covariate.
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
        """The rate at every base level, with numeric covariates at zero."""
        return self._only.base

    @property
    def relativities(self) -> dict[str, pd.Series]:
        """By term, the factor for each level or point; NaN for a cell that had no rows."""
        return {x.name: x.values for x in self._only.tables if not x.covariates}

    @property
    def per_unit(self) -> dict[str, pd.Series]:
        """By term, the factor that is raised to the power of its covariate: one, or one a level."""
        return {x.name: x.values for x in self._only.tables if x.covariates and x.role == "term"}

    @property
    def multiplicative(self) -> bool:
        """Whether the entries multiply."""
        return all(peril.multiplicative for peril in self._contents.perils)

    @property
    def loadings(self) -> dict[str, float]:
        """By name, the factors that are in the base already or, where entries add, in each."""
        return dict(self._only.loadings)

    @property
    def perils(self) -> dict[str, "Tariff"]:
        """The tariffs that this one is the sum of, by name, without limits on their total."""
        contents = replace(self._contents, limits=Limits())
        return {x.name: Tariff._of(replace(contents, perils=(x,))) for x in contents.perils}

    @property
    def changes(self) -> list[str]:
        """What was done to it since the fit, in order."""
        return list(self._contents.changes)

    @property
    def rules(self) -> pd.Series:
        """By table, how a row gets its entry: also an unseen level, and a value out of range."""
        return self._contents.rules()

    @property
    def table(self) -> pd.DataFrame:
        """All of it, by ``factor`` and ``level``; for a sum, by ``peril`` first."""
        return self._contents.by_peril(Peril.listing)

    def predict(self, data: Any, *, by_peril: bool = False) -> Any:
        """Give each row's rate, per unit of exposure.

        Parameters
        ----------
        data : DataFrame
            The rows. A Dask DataFrame gives a Dask result.
        by_peril : bool
            Whether to give a column for each peril. If their total has limits, a last column,
            ``limit adjustment``, has what those add or take off. The columns add up to the rate.

        Returns
        -------
        Series or DataFrame
            Zero for a peril that does not cover the row. NaN where a value is missing, or a cell
            has no entry.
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
        """Name a peril. Name each before you add them.

        Parameters
        ----------
        name : str
            Its name in `perils`, and in every output.

        Returns
        -------
        Tariff
        """
        if not (isinstance(name, str) and name.strip()) or name in ("rate", LIMIT_ADJUSTMENT):
            raise ModelError(f"A peril cannot be named {name!r}.")
        return self._changed([replace(self._only, name=name, is_named=True)], [])

    def when(self, condition: str) -> "Tariff":
        """Charge only the rows that have the cover. The others need none of its columns.

        Parameters
        ----------
        condition : str
            As for pandas' ``query``, such as ``"theft_premium > 0"`` or
            ``"cover in ['full', 'fire'] and age < 80"``. It is added to any earlier condition.

        Returns
        -------
        Tariff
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
        """Choose the levels whose entry is one. No rate changes.

        Parameters
        ----------
        levels : dict, optional
            By table, its base level. By default every table takes its level with most exposure.
            Tables that share a factor, as nested terms do, take a combination that has exposure.

        Returns
        -------
        Tariff
        """
        return self._changed(*changes.rebase(self._contents.perils, levels))

    def override(self, entries: Mapping[str, Any], *, peril: str | None = None) -> "Tariff":
        """Set some entries by hand, and leave the others. To refit those, see ``restrict=``.

        Parameters
        ----------
        entries : dict
            By table, a dict of entries by level, as in ``{"cover": {"full": 1.25}}``; for a
            covariate with one entry, or for "base", a number. Such a covariate's new slope turns
            about its mean: unless it is given too, the base moves to keep the rates there.
        peril : str, optional
            Which of a sum's perils to change.

        Returns
        -------
        Tariff
        """
        names = [own.name for own in self._contents.perils]
        if peril is None and len(names) > 1:
            raise ModelError(f"Say which peril= to override, one of {names}.")
        chosen = names.index(choose("peril", peril or names[0], names))
        return self._changed(*changes.override(self._contents.perils, chosen, entries))

    def round(self, digits: int = 2) -> "Tariff":
        """Round the entries, but not the base, which `rebalance` can then set.

        Parameters
        ----------
        digits : int
            The decimals. An entry per unit keeps as many more as its covariate's size needs.

        Returns
        -------
        Tariff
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

        Their tables go, and the base rate moves so that each peril's total on `data` is kept. An
        interaction is averaged over them, with the same weights at all levels of its other factors.

        Parameters
        ----------
        columns : str or list of str
            Their names. The new tariff does not need them.
        data : DataFrame
            The rows whose total to keep. For the latest year's level, give that year's rows.
        exposure : str, array or float, optional
            By default as at the fit.
        peril : str, optional
            Which of a sum's perils to change; by default all.

        Returns
        -------
        Tariff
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
        """Replace the curves or slopes of some numbers by bands, each of which keeps its total.

        Parameters
        ----------
        breaks : dict
            By column, the upper ends of its bands, as in ``{"age": [25, 40, 60]}``, or a number of
            bands of equal exposure. The outer bands are open, and one with no rows joins the next.
        data, exposure, peril
            As in `drop`.

        Returns
        -------
        Tariff
        """
        banded = controls.band(self._contents, self._chosen(peril), breaks, Frame(data), exposure)
        return self._changed(*banded)._keeping_total_of(self, data, exposure)

    def clip(self, ranges: Mapping[str, Any], *, peril: str | None = None) -> "Tariff":
        """Put a floor and a ceiling on the entries of some tables. A curve's ends then stay level.

        Parameters
        ----------
        ranges : dict
            By table, its floor and ceiling, as in ``{"age": (0.8, 2.5)}``. Either may be None.
            They apply to the entries as they stand, so `rebase` first.
        peril : str, optional
            Which of a sum's perils to change; by default all that have the table.

        Returns
        -------
        Tariff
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

        `rebalance` keeps them where they are, and `load` multiplies them with the rates. A row
        with no cover is still charged nothing.

        Parameters
        ----------
        minimum, maximum : float, optional
            In the units of `predict`.
        peril : str, optional
            Which of a sum's perils to limit. By default it is their total.

        Returns
        -------
        Tariff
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
        """Multiply every rate, as for expenses or inflation.

        Parameters
        ----------
        factor : float
            Such as 1.05 for 5% more.
        reason : str
            Its name in `loadings` and `changes`.

        Returns
        -------
        Tariff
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
        """Multiply every rate, so that the premiums of some rows add up to a total.

        A minimum or maximum premium stays where it is, and the other rows make up the difference.
        Where entries add, a table that was clipped also stays as it is.

        Parameters
        ----------
        data : DataFrame
            The rows. They may be a Dask DataFrame.
        total : float, str or Tariff, optional
            A number, a column to add up, or another tariff whose premiums to match. By default it
            is the rows' own total of the response that was fitted, for the covers they have.
        exposure : str, array or float, optional
            By default as at the fit.

        Returns
        -------
        Tariff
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
        """Compare the rates with current premiums: how the changes are spread, and who moves.

        Parameters
        ----------
        data : DataFrame
            The policies in force. Those with no cover and no current premium are left out.
        current : str, array or Tariff
            Their premiums per unit of exposure, as `predict` gives them; or the tariff in force.
        cap : float or pair of float, optional
            The largest movement, such as 0.2 for 20% either way; or the largest fall and rise. The
            others then move a little, as in `rebalance`, so that the tariff's total is kept.
        weights : str, array or float
            How much each row counts, if rows are not single policies.

        Returns
        -------
        Impact
        """
        frame = Frame(data)
        if (
            isinstance(current, Tariff)
            and current._contents.on_exposure != self._contents.on_exposure
        ):
            raise ModelError(
                "One tariff gives rates per unit of exposure, and the other premiums for each "
                "peril's own. Give the current premiums as a column, on the new tariff's basis."
            )
        given = current.predict(data) if isinstance(current, Tariff) else current
        premiums, volume = frame.vector(given, "current"), frame.vector(weights, "weights")
        return measure_impact(self._contents, frame, premiums, volume, cap)

    def compare(self, old: "Tariff", data: Any, *, exposure: Any = None) -> TariffComparison:
        """Set this tariff beside another, peril by peril and table by table.

        Perils are paired by name, and tables by the columns that they read. So a curve can be set
        beside the bands that it replaces.

        Parameters
        ----------
        old : Tariff
            The one in force.
        data : DataFrame
            The policies, which give the levels to show and their exposure.
        exposure : str, array or float, optional
            By default as at the fit.

        Returns
        -------
        TariffComparison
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
        """Plot the actual mean against the rate, in bands of equal exposure by rate.

        Parameters
        ----------
        data, ax, bands, **columns
            As in `plot_double_lift`.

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
        """Write a query that adds the column ``rate`` to a table of policies.

        It gives one row for each policy. A policy with no rate gets NULL.

        Parameters
        ----------
        table : str
            The table's name, with its schema if need be. Its columns have the names of the fit's.
        column : str
            Another name for the new column.
        dialect : str, optional
            "sqlite", "duckdb", "postgresql", "mysql" or "mariadb"; or "sqlserver", "snowflake",
            "bigquery", "spark" or "oracle", which have not been run on their engines. By default
            the query runs in SQLite and DuckDB.
        by_peril : bool, optional
            Whether to add a column for each peril too, such as ``rate_theft``. By default they
            are added if there are several, and any has a name or a condition.

        Returns
        -------
        str
        """
        from hglm.tariff.sql import query

        return query(self._contents, table, column, dialect, by_peril)

    def export(
        self, path: Any, *, title: str | None = None, data: Any = None, current: Any = None
    ) -> None:
        """Write the tariff's report or workbook. If that fails, an earlier file is left whole.

        Parameters
        ----------
        path : str or Path
            Its extension chooses the format: .html for a report with charts; .xlsx for a workbook
            with a calculator, whose edited entries `hglm.load` reads; or .csv, .json, .md or .tex.
        title : str, optional
            The heading.
        data : DataFrame, optional
            Policies, whose premiums are then given by peril and in total.
        current : str, array or Tariff, optional
            Their current premiums, as in `impact`, which is then reported too.
        """
        from hglm.tariff.export import export

        export(self, path, title, data, current)

    def save(self, path: Any) -> None:
        """Save the tariff as JSON, for `hglm.load`.

        Parameters
        ----------
        path : str or Path
            The file. If saving fails, an earlier one is left whole.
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
