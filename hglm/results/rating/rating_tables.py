"""A fit's terms as rating tables, and those as a tariff."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype
from scipy import sparse

from hglm._typing import Bools, Floats
from hglm.errors import HGLMError, ModelError
from hglm.formula import Design, DesignSpec, GroupSpec
from hglm.formula.design import ARRAY
from hglm.formula.expression import Expression
from hglm.formula.frame import Frame
from hglm.formula.labels import Labels
from hglm.formula.safety import whole_context
from hglm.results.inference.averages import term_factors
from hglm.results.inference.reference import Reference
from hglm.results.predicting.estimability import breaks, columns_of_levels
from hglm.tariff import Tariff
from hglm.tariff.checks import check_range, check_surface
from hglm.tariff.coding import Coefficients, coded_terms
from hglm.tariff.contents import Contents
from hglm.tariff.grids import TermGrid, column_covariates, grid_volumes, tabled_terms, term_grid
from hglm.tariff.keys import Covariate, Key, column
from hglm.tariff.peril import Peril
from hglm.tariff.table import RatingTable

# An eigenvalue of correlations that is below this is rounding.
_SINGULAR = 1e-14


@dataclass(frozen=True)
class LevelEffects:
    """A random term's effects of one column, or of the product of two, on the scale of η.

    Attributes
    ----------
    bounds : (2, levels) array or None
        Their 95% intervals.
    unseen : float
        The effect of any other level; NaN if no one number serves.
    beyond : str or None
        As in `Key`, for a curve along numbers.
    outer : Series or None
        The effects one step past each end, if the curve goes on at another slope than its last.
    """

    columns: tuple[int, ...]
    levels: pd.Index
    effects: Floats
    bounds: Floats | None = None
    unseen: float = 0.0
    beyond: str | None = None
    outer: pd.Series | None = None


@dataclass(frozen=True)
class Rating:
    """What rating tables are made from.

    Attributes
    ----------
    random : dict
        Each random term's effects, by label.
    covariance, aliases, separated
        Those of β, where the model has them.
    loadings : dict of float
        By name, the factors that multiply every prediction after the fit.
    reference : Reference or None
        In a small design, what gives combinations of β their degrees of freedom.
    """

    link: str
    beta: Floats
    random: Mapping[str, Sequence[LevelEffects]] = field(default_factory=dict)
    covariance: Floats | None = None
    aliases: Floats | None = None
    separated: Bools | None = None
    loadings: Mapping[str, float] = field(default_factory=dict)
    reference: Reference | None = None

    @property
    def multiplicative(self) -> bool:
        """Whether the tables hold factors: on the mean or, under the logit, on the odds."""
        return self.link in ("log", "logit")

    def entries(self, effects: Any) -> Any:
        """Put effects on the scale of the tables."""
        with np.errstate(over="ignore"):
            return np.exp(effects) if self.multiplicative else effects


def fixed_tables(
    spec: DesignSpec, rating: Rating, grids: Sequence[TermGrid], design: Design | None
) -> tuple[float, list[RatingTable]]:
    """Give the intercept, and fill the fixed terms' tables, with the volumes of the fitted rows."""
    known = spec.volumes if design is None else {x.term: grid_volumes(x, design) for x in grids}
    volumes = {x.term: known[x.term] for x in grids if len(known.get(x.term, ())) == len(x.index)}
    coefficients = Coefficients(
        np.nan_to_num(rating.beta),
        None if rating.covariance is None else np.nan_to_num(rating.covariance),
        rating.separated,
        rating.multiplicative,
    )
    intercept, coded = coded_terms(spec.fixed, grids, coefficients, volumes)
    tables = []
    for grid, rows in zip(grids, coded, strict=True):
        effects = rows @ coefficients.beta
        if rating.aliases is not None and not grid.covariates and not grid.is_smooth:
            effects[_empty_cells(grid, rating.beta, rating.aliases)] = np.nan
        table = grid.table(rating.entries(effects), rating.multiplicative)
        if coefficients.covariance is not None:
            table = _with_intervals(table, rows, coefficients.covariance, rating.reference)
        no_claims = coefficients.unbounded(rows) & ~np.isnan(effects)
        if grid.is_smooth:  # Its band stays that about its mean, whatever the base.
            table = replace(table, error_root=None, error_forms=None)
            no_claims[:] = False
        tables.append(_with_volumes(table, volumes.get(grid.term), no_claims))
    return float((intercept @ coefficients.beta)[0]), tables


def _with_intervals(
    table: RatingTable, rows: sparse.csr_array, covariance: Floats, reference: Reference | None
) -> RatingTable:
    """Give each cell its interval, and the table what it needs for those against another base."""
    places = np.unique(rows.indices)
    own = np.ix_(places, places)
    root, inverse = _root(covariance[own])
    forms = None
    if reference is not None and reference.sampling is not None:
        parts = [np.nan_to_num(reference.estimates.covariance), *reference.sampling.noise]
        forms = np.array([inverse @ part[own] @ inverse.T for part in parts])
    return replace(table, error_forms=forms).with_errors(rows[:, places] @ root)


def _root(covariance: Floats) -> tuple[Floats, Floats]:
    """Give R with R R' equal to a covariance of any rank and scale, and a generalised inverse."""
    errors = np.sqrt(covariance.diagonal())
    divisors = np.where(errors > 0, errors, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(divisors, divisors))
    sizes = np.sqrt(np.maximum(values, 0.0))
    inverse = vectors.T / divisors / np.where(values > _SINGULAR, sizes, np.inf)[:, None]
    return errors[:, None] * vectors * sizes, inverse


def _with_volumes(table: RatingTable, exposure: Floats | None, no_claims: Bools) -> RatingTable:
    known = exposure is not None and len(exposure) == len(table.cells)
    cells = table.cells.assign(exposure=exposure if known else np.nan, no_claims=1.0 * no_claims)
    return replace(table, cells=cells)


def _empty_cells(grid: TermGrid, beta: Floats, aliases: Floats) -> Bools:
    """Mark the cells of a term's grid that it and its margins do not determine."""
    matrix = grid.matrix
    factors = term_factors(matrix.ordinary)
    margins = [name for name in factors if factors[name] <= factors[grid.term]]
    places = [place for name in margins for place in matrix.terms[name]]
    own_columns = np.intersect1d(grid.places, columns_of_levels(matrix))
    own = np.isin(np.flatnonzero(np.isnan(beta)), own_columns)
    within = ~np.delete(aliases, places, axis=1).any(axis=1)
    return breaks(grid.columns(margins), aliases[own & within][:, places]).any(axis=0)


def random_tables(
    spec: DesignSpec, rating: Rating, design: Design | None, past_ends: bool = False
) -> Iterator[tuple[int, RatingTable]]:
    """Give the tables of the random terms, each with its term's number.

    A tariff continues a curve from its last two points, so it needs those `past_ends` too.
    """
    for k, group in enumerate(spec.groups):
        exposure = spec.volumes.get(f"| {group.label}")
        if design is not None and (codes := design.groups[k].codes).ndim == 1:
            exposure = np.bincount(codes, design.volume, len(group.levels))
        for own in rating.random.get(group.label, ()):
            table = _level_table(group, own, rating, taken=group.label in spec.fixed.terms)
            if exposure is not None:  # Forecasts come after the fitted levels.
                exposure = np.pad(exposure, (0, max(len(own.levels) - len(exposure), 0)))
            table = _with_volumes(table, exposure, np.isneginf(own.effects))
            if past_ends and own.outer is not None:
                values = rating.entries(own.outer.to_numpy())
                outer = pd.DataFrame({"value": values}, own.outer.index)
                outer = outer.assign(exposure=0.0, no_claims=0.0)
                table = replace(table, cells=pd.concat([table.cells, outer]).sort_index())
            yield k, table


def _level_table(group: GroupSpec, own: LevelEffects, rating: Rating, taken: bool) -> RatingTable:
    by_column = [x for matrix in group.matrices for x in column_covariates(matrix)]
    by_column = by_column or [
        (Covariate.of(column(x)),) * (x != "Intercept") for x in group.columns
    ]
    covariates = tuple(x for k in own.columns for x in by_column[k])
    columns = " * ".join(group.columns[k] for k in own.columns)
    only_unseen = len(own.columns) > 1 and not own.effects.any()
    table = RatingTable.of(
        name=group.label
        if columns == "Intercept" and not taken
        else f"({columns} | {group.label})",
        keys=[
            Key(column(name, group.if_missing.get(name)), own.beyond)
            for name in group.factors or [group.label]
        ],
        values=pd.Series(rating.entries(own.effects), own.levels),
        multiplicative=rating.multiplicative,
        covariates=covariates,
        unseen=float(rating.entries(own.unseen)),
        role="unseen levels" if only_unseen else "term",
    )
    if own.bounds is None:
        return table
    lower, upper = rating.entries(own.bounds)
    return replace(table, cells=table.cells.assign(lower=lower, upper=upper))


def make_tariff(spec: DesignSpec, rating: Rating, design: Design | None, data: Any) -> Tariff:
    """Tabulate every term, and the offsets that are not the exposure."""
    fixed = spec.fixed
    if rating.link not in ("log", "identity") or (len(rating.beta) and not fixed.terms):
        raise ModelError("A tariff needs a formula, and the log or the identity link.")
    grids = [term_grid(fixed, term, data) for term in tabled_terms(fixed)]
    intercept, tables = fixed_tables(spec, rating, grids, design)
    tables += [table for _, table in random_tables(spec, rating, design, past_ends=True)]
    tables = [_with_typical(table, spec) for table in tables]
    if rating.multiplicative:
        check_range(intercept, tables)
    sources = spec.sources
    exposure, offsets = _exposure_and_offsets(spec, rating.link)
    for offset in offsets:
        unit = pd.Series([rating.entries(1.0)], [""])
        own = {"covariates": (Covariate.of(offset),), "role": "offset"}
        tables.append(
            RatingTable.of(f"offset({offset.text})", (), unit, rating.multiplicative, **own)
        )
    is_total = len(sources.response) == 1 and "weights" not in sources.options
    peril = Peril(
        name=spec.response_name,
        base=float(rating.entries(intercept)),
        tables=tuple(tables),
        multiplicative=rating.multiplicative,
        exposure=exposure,
        response=sources.response[0] if is_total else None,
    )
    for reason, factor in rating.loadings.items():
        peril = peril.loaded(factor, reason)
    notes = tuple(note for table in tables for note in check_surface(table))
    if sources.options.get("offset") == ARRAY:
        notes += (
            (
                "The fit's offset was an array, so the rates leave it out. To include it, make it "
                "a column of the data and fit again."
            ),
        )
    return Tariff._of(Contents((peril,), (), notes, _example(design), whole_context(spec)))


def _with_typical(table: RatingTable, spec: DesignSpec) -> RatingTable:
    """Note the size of a slope's covariate. An indicator has none, as its zero is a base level."""
    factors = [covariate.factor for covariate in table.covariates]
    names = {name for factor in factors for name in factor.expression.columns}
    if not (names and names <= spec.means.keys() and all(x.is_slope for x in factors)):
        return table
    frame = Frame({name: np.array([spec.means[name]]) for name in names})
    try:
        typical = math.prod(x.read(frame, whole_context(spec)).item() for x in table.covariates)
    except HGLMError:  # A mean need not be a possible value.
        return table
    is_indicator = 0 <= typical <= 1
    return table if is_indicator or not math.isfinite(typical) else replace(table, typical=typical)


def _exposure_and_offsets(spec: DesignSpec, link: str) -> tuple[str | None, list[Expression]]:
    """Tell what a rate is per unit of. Without `exposure`, offset(log(column)) stands for it."""
    options = spec.sources.options
    offsets = list(spec.sources.offsets)
    if options.get("offset"):
        offsets.append(column(options["offset"]))
    if "exposure" not in options and link == "log":
        for offset in offsets:
            if re.fullmatch(r"(np\.)?log\(_0( / [\d.]+)?\)", offset.code):
                inside = offset.code[offset.code.index("(") + 1 : -1]
                others = [x for x in offsets if x is not offset]
                return inside.replace("_0", offset.columns[0]), others
    return options.get("exposure", options.get("weights")), offsets


def _example(design: Design | None) -> dict[str, Any]:
    """Give each column's commonest label, or its median."""
    found = {}
    for name, x in design.present_values.items() if design else ():
        if not isinstance(x, Labels):
            found[name] = np.quantile(1.0 * x, 0.5, method="lower").item()
        elif x.levels.inferred_type == "string" or is_numeric_dtype(x.levels):
            found[name] = x.levels.tolist()[np.bincount(x.codes).argmax()]
    return found
