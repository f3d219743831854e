"""Averaging a peril's tables over some columns: over all rows to drop them, or within bands."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hglm._typing import Floats, Ints
from hglm.errors import DataError, ModelError
from hglm.formula.expression import Expression
from hglm.formula.frame import Frame
from hglm.formula.labels import MISSING, Labels, listed
from hglm.tariff.keys import Key
from hglm.tariff.peril import Peril, distinct_name
from hglm.tariff.table import RatingTable
from hglm.tariff.totals import balancing_factor

# That of a made-up row, which decides the entry of its band only if no real row is there.
_NO_VOLUME = 1e-200


@dataclass(frozen=True)
class Rows:
    """The rows that a peril charges: their columns, their `volume` and their `rates`."""

    frame: Frame
    volume: Floats
    rates: Floats

    @classmethod
    def of(cls, peril: Peril, frame: Frame, volume: Floats, context: Mapping[str, Any]) -> "Rows":
        """Keep those that are covered, and have a rate and some exposure."""
        covers = peril.covers(frame, context)
        rates = peril.rates(frame, context, covers)
        volume = volume * peril.units(frame)
        keep = (covers == 1) & ~np.isnan(rates) & (volume > 0)
        if not keep.any():
            raise DataError(f"{peril.name} charges none of these rows, so they give no average.")
        return cls(frame.select(keep), volume[keep], rates[keep])


def dropped(
    peril: Peril, columns: Collection[str], rows: Rows, context: Mapping[str, Any]
) -> Peril:
    """Remove some columns from every table, and move the base so that the total is kept."""
    one_band = np.zeros(len(rows.frame), dtype=np.int64)
    tables: dict[str, RatingTable] = {}
    taken = {table.name: table for table in peril.tables}
    weights = _weights(peril, columns, rows.frame, rows.volume, context)
    for table in peril.tables:
        if not set(columns) & set(table.columns):
            tables[table.name] = table
        elif set(table.columns) - set(columns):
            averaged = _averaged(table, columns, rows.frame, weights(table), one_band, context)
            name = (
                f"{table.name}, averaged over {', '.join(x for x in table.columns if x in columns)}"
            )
            name = distinct_name(name, "", taken)
            tables[name] = averaged.table(name, None)
    return _keeping_total(replace(peril, tables=tuple(tables.values())), rows, context)


def banded(peril: Peril, bands: Key, rows: Rows, context: Mapping[str, Any]) -> Peril:
    """Replace all that a number does by steps, so that each band keeps its total before limits."""
    (name,) = bands.expression.columns
    labels = pd.Index(bands.bands["labels"] if bands.bands else [])
    frame, volume = rows.frame, rows.volume
    if name not in peril.needed:  # A missing number has a rate, whether or not any row shows it.
        bands = Key(replace(bands.expression, if_missing=MISSING))
        labels = labels.append(pd.Index([MISSING]))
        frame = Frame({name: np.append(frame.numbers(name), np.nan)})
        volume = np.append(volume, _NO_VOLUME)
    codes = Labels.of(bands.read(frame, context)).among(labels, name)
    labels = labels.rename(bands.expression.text)
    effects = np.zeros(len(labels))
    no_claims = np.zeros(len(labels))
    weights = _weights(peril, [name], frame, volume, context)
    tables = []
    for table in peril.tables:
        if name not in table.columns:
            tables.append(table)
            continue
        averaged = _averaged(table, [name], frame, weights(table), codes, context)
        if table.columns == [name]:
            effects += averaged.effects[:, 0]
            no_claims = np.maximum(no_claims, averaged.no_claims[:, 0])
        else:
            tables.append(averaged.table(f"{table.name}, in bands of {name}", (bands, labels)))
    title = distinct_name(f"{name} band", "", {table.name: table for table in tables})
    steps = RatingTable.of(title, [bands], pd.Series(effects, labels), peril.multiplicative)
    steps = _with_cells(steps, effects, no_claims)
    stepped = replace(peril, tables=(*tables, steps))
    steps = _keeping_band_totals(stepped, steps, codes[: len(rows.frame)], rows, context)
    place = next(k for k, table in enumerate(peril.tables) if name in table.columns)
    tables.insert(place, steps)
    return _keeping_total(replace(peril, tables=tuple(tables)), rows, context)


def band_key(name: str, state: Mapping[str, Any]) -> Key:
    """Give the key of a column's bands, from the state of `cut`."""
    edges = ", ".join(np.format_float_positional(edge, trim="-") for edge in state["edges"])
    return Key(
        Expression(name, f"cut(_0, [{edges}])", (name,), {0: dict(state)}, kinds=("numbers",))
    )


@dataclass(frozen=True)
class _Averaged:
    """What is left of a table once some of its keys and covariates are averaged out.

    Attributes
    ----------
    rest : RatingTable
        Has the other keys and covariates.
    effects, no_claims : (bands, cells of rest) arrays
    """

    rest: RatingTable
    effects: Floats
    no_claims: Floats

    def table(self, name: str, bands: tuple[Key, pd.Index] | None) -> RatingTable:
        """Give it entries; with `bands`, those are a first key."""
        rest = self.rest
        index = rest.cells.index
        if bands is None:
            return _with_cells(replace(rest, name=name), self.effects, self.no_claims)
        key, labels = bands
        if rest.keys:
            pairs = labels.to_frame(index=False).merge(index.to_frame(index=False), how="cross")
            labels = pd.MultiIndex.from_frame(pairs, names=[labels.name, *index.names])
        others = {"covariates": rest.covariates, "unseen": rest.unseen, "role": rest.role}
        blank = pd.Series(np.nan, labels)
        table = RatingTable.of(name, (key, *rest.keys), blank, rest.multiplicative, **others)
        return _with_cells(replace(table, is_clipped=rest.is_clipped), self.effects, self.no_claims)


def _with_cells(table: RatingTable, effects: Floats, no_claims: Floats) -> RatingTable:
    entries = table.from_effects(effects.ravel())
    return replace(table, cells=table.cells.assign(value=entries, no_claims=no_claims.ravel()))


def _averages_factors(table: RatingTable) -> bool:
    """Tell whether to average the entries and not their logarithms, as those per unit need.

    The logarithm of one cell with no claims would take the whole average to nearly zero.
    """
    return table.multiplicative and not table.covariates


def _weights(
    peril: Peril, columns: Collection[str], frame: Frame, volume: Floats, context: Mapping[str, Any]
) -> Callable[[RatingTable], Floats]:
    """Give a function for the rows' weights in a table's average.

    An interaction's factors multiply those of the columns' own tables. With these in its weights,
    the average is that of the premiums, whichever levels are the base.
    """
    own = [table for table in peril.tables if set(table.columns) <= set(columns)]

    def of_table(table: RatingTable) -> Floats:
        if not _averages_factors(table) or set(table.columns) <= set(columns):
            return volume
        return volume * math.prod(x.apply(frame, context) for x in own)

    return of_table


def _averaged(
    table: RatingTable,
    columns: Collection[str],
    frame: Frame,
    volume: Floats,
    bands: Ints,
    context: Mapping[str, Any],
) -> _Averaged:
    """Average a table's effects over the rows of each band, at every cell of its other keys.

    For band b and cell c of the other keys, with e(j, c) the effect at cell j of the averaged keys,

        ē(b, c) = Σⱼ m(b, j) e(j, c) / Σⱼ v(b, j),

    where v(b, j) is the band's volume at j, and m(b, j) the same times the averaged covariates. The
    sums run over the cells that have an entry. The weights do not depend on c, so that the other
    keys do not come to stand in for the columns. Under `_averages_factors`, e is the entry itself.
    """
    is_averaged = [_reads_only(key.expression, columns, table) for key in table.keys]
    gone = [x for x in table.covariates if _reads_only(x.factor.expression, columns, table)]
    own_cells, own = _part(table, is_averaged)
    other_cells, rest = _part(table, [not x for x in is_averaged])
    places, shares = own.locate(own.read_keys(frame, context), len(frame))
    power = math.prod(covariate.read(frame, context) for covariate in gone)
    shape = bands.max() + 1, len(own.cells) + 1  # The first column is for unseen levels.
    slots = (bands * shape[1] + places + 1).ravel()
    volumes, moments = (
        np.bincount(slots, (shares * weights).ravel(), math.prod(shape)).reshape(shape)
        for weights in (volume, volume * power)
    )
    entries = table.cells["value"].to_numpy()
    values = entries if _averages_factors(table) else table.to_effects(entries)
    known = np.isfinite(values)
    is_estimate = table.cells["no_claims"].to_numpy() == 0
    sums = np.empty((3, shape[0], len(rest.cells)))
    for band in range(shape[0]):
        sizes = volumes[band, own_cells + 1]
        for k, x in enumerate((moments[band, own_cells + 1] * values, sizes, sizes * is_estimate)):
            sums[k, band] = np.bincount(other_cells[known], x[known], len(rest.cells))
    above, below, estimated = sums
    averages = np.divide(above, below, out=np.full(below.shape, np.nan), where=below > 0)
    if _averages_factors(table):
        averages = table.to_effects(averages)
    unseen = table.to_effects(table.unseen) * moments.sum() / volumes.sum()
    rest = replace(
        rest,
        covariates=tuple(x for x in table.covariates if all(x is not y for y in gone)),
        unseen=float(table.from_effects(unseen)) if rest.keys else math.nan,
        is_clipped=table.is_clipped,
    )
    no_claims = 1.0 * ((below > 0) & (estimated == 0))
    return _Averaged(rest, np.where(np.isnan(averages), unseen, averages), no_claims)


def _reads_only(expression: Expression, columns: Collection[str], table: RatingTable) -> bool:
    """Tell whether an expression is averaged out. It must read all or none of the columns' kind."""
    others = [name for name in expression.columns if name not in columns]
    if others and len(others) < len(expression.columns):
        raise ModelError(
            f"In {table.name!r}, {expression.text} also reads {listed(others)}, so one column "
            "cannot be taken out of it. Drop them together, or fit again without that term."
        )
    return not others


def _part(table: RatingTable, chosen: Sequence[bool]) -> tuple[Ints, RatingTable]:
    """Give a table on some of the keys with no entries yet, and each cell's place in that."""
    keys = [key for key, is_chosen in zip(table.keys, chosen, strict=True) if is_chosen]
    if keys:
        index = table.cells.index.droplevel([k for k, x in enumerate(chosen) if not x])
    else:
        index = pd.Index([""] * len(table.cells))
    places, distinct = index.factorize()
    values = pd.Series(np.nan, distinct.set_names(index.names))
    role = table.role if keys else "term"
    part = RatingTable.of(table.name, keys, values, table.multiplicative, role=role)
    exposure = table.cells["exposure"].groupby(places).sum(min_count=1).to_numpy()
    return places, replace(part, cells=part.cells.assign(exposure=exposure))


def _keeping_band_totals(
    peril: Peril, steps: RatingTable, bands: Ints, rows: Rows, context: Mapping[str, Any]
) -> RatingTable:
    """Move each step, so that the band's rows are charged in all what they were."""
    rates = peril.rates(rows.frame, context, np.ones(len(rows.frame)))
    volume, before, after = (
        np.bincount(bands, rows.volume * x, len(steps.cells)) for x in (1.0, rows.rates, rates)
    )
    entries = steps.values.to_numpy(copy=True)
    used = volume > 0
    if peril.multiplicative:
        entries[used] *= before[used] / after[used]
    else:
        entries[used] += (before - after)[used] / volume[used]
    return replace(steps, cells=steps.cells.assign(value=entries, exposure=volume))


def _keeping_total(peril: Peril, rows: Rows, context: Mapping[str, Any]) -> Peril:
    """Move the base, so that within the peril's limits the rows are charged what they were."""
    rates = peril.rates(rows.frame, context, np.ones(len(rows.frame)))
    wanted = float(rows.volume @ peril.limits.apply(rows.rates))
    size = float(np.abs(rows.rates).max())

    def moved(values: Any, factor: float) -> Any:
        return values * factor if peril.multiplicative else values + size * math.log(factor)

    def total_at(factor: float) -> float:
        return float(rows.volume @ peril.limits.apply(moved(rates, factor)))

    factor = balancing_factor(total_at, wanted) if wanted else None
    if factor is None:
        raise DataError(f"No base rate keeps the total of {peril.name} at {wanted:,.8g}.")
    return replace(peril, base=moved(peril.base, factor))
