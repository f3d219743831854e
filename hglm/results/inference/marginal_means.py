"""Estimated marginal means (Searle, Speed and Milliken, 1980), and their pairwise differences."""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from hglm._typing import Bools, Floats
from hglm.errors import ModelError
from hglm.estimates import Estimates
from hglm.formula import MatrixSpec
from hglm.formula.factors import FormulaFactor
from hglm.formula.frame import Frame, suggestion
from hglm.report.document import label
from hglm.results.inference.averages import averaged_rows
from hglm.results.inference.back_transform import BackTransform
from hglm.results.inference.nests import find_nests
from hglm.results.inference.reference import t_pvalue, t_quantile
from hglm.tariff.keys import Key

# The grid is dense, and its pairs grow with the square.
_MOST_MEANS = 5_000
_MOST_PAIRS = 20_000


def names_of(given: Any) -> list[str]:
    """Read one name, several, or none."""
    return [] if given is None else [given] if isinstance(given, str) else list(given)


class Combinations(Protocol):
    """Estimates rows and their differences, as `Reference` does for combinations of β."""

    def estimable(self, rows: Floats) -> Bools:
        """Mark those that the fitted rows determine."""

    def table(self, rows: Floats, alpha: float) -> pd.DataFrame:
        """Give each one's ``estimate``, ``se``, ``df``, ``lower`` and ``upper``."""


class Grid(NamedTuple):
    """The combinations of the named factors, and their `cells`: those crossed with all of `at=`."""

    index: pd.Index
    cells: pd.DataFrame


def grid_of(matrices: Sequence[MatrixSpec], names: list[str], at: Mapping[str, Any] | None) -> Grid:
    """Cross some factors of the predictors' fixed parts with the values that `at` gives."""
    matrices = [matrix.with_boolean_levels() for matrix in matrices]
    given = {name: pd.Index(np.atleast_1d(x)) for name, x in ({} if at is None else at).items()}
    if not matrices[0].terms or len(set(names)) < len(names) or not names:
        raise ModelError("Marginal means need a formula, and one or more distinct factors.")
    columns = [name for matrix in matrices for name in matrix.columns]
    for name in given.keys() - set(columns):
        raise ModelError(
            f"at= names {name!r}, which the fixed part lacks.{suggestion(name, columns)}"
        )
    axes = {name: given[name] if name in given else _levels(matrices, name) for name in names}
    axes |= given
    if (size := math.prod(map(len, axes.values()))) > _MOST_MEANS or not size:
        raise ModelError(f"That makes {size:,} means; the limit is {_MOST_MEANS:,}.")
    cells = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)
    layers = [axes[name].rename(name) for name in names]
    return Grid(pd.MultiIndex.from_product(layers) if len(layers) > 1 else layers[0], cells)


def mean_rows(
    matrix: MatrixSpec, aliases: Floats | None, means: Mapping[str, float], of: Grid
) -> Floats:
    """Give the design's row for each combination of a grid's factors.

    Other factors have their levels averaged, and other numbers are at their mean. A column that
    `at` gives several values has those averaged, unless it is named.
    """
    matrix = matrix.with_boolean_levels()
    index, grid = of
    size = len(grid)

    def evaluate(factor: FormulaFactor) -> Any:
        others = {x: _mean(means, x) for x in factor.expression.columns if x not in grid}
        return factor.evaluate(Frame(grid.assign(**others)), matrix.context)

    covariates = {name for x in matrix.factors if x.levels is None for name in x.expression.columns}
    covariates -= {x.expression.text for x in matrix.factors if x.levels is not None}
    sides = _sides(matrix)
    weights = {}
    numbers = {}
    for k, factor in enumerate(matrix.factors):
        columns = factor.expression.columns
        if factor.levels is None:
            numbers[k] = np.transpose(evaluate(factor))
        elif all(name in grid for name in columns):
            weights[k] = np.eye(len(factor.levels))[evaluate(factor)]
        elif (text := factor.expression.text) in grid:
            weights[k] = np.eye(len(factor.levels))[factor.levels.get_indexer(grid[text])]
        elif k in sides and Key(factor.expression).bands:
            weights[k] = np.eye(len(factor.levels))[evaluate(factor)]
        elif k in sides:
            weights[k] = np.tile(_side_shares(matrix, factor, sides[k]), (size, 1))
        elif factor.levels.dtype == bool and covariates.issuperset(columns):
            # A step such as I(x > 25) follows the x that the other terms have.
            weights[k] = np.eye(len(factor.levels))[evaluate(factor)]
    rows = averaged_rows(matrix, size, weights, numbers, matrix.terms, find_nests(matrix, aliases))
    # A number that is held at its mean is known, so the term that marks its gaps is left out.
    for marker in (x.expression for x in matrix.factors if x.expression.marks_missing):
        if marker.text not in grid and not all(name in grid for name in marker.columns):
            rows[:, matrix.terms[marker.text]] = 0.0
    return rows.reshape(len(index), size // len(index), -1).mean(axis=1)


def _sides(matrix: MatrixSpec) -> dict[int, Bools]:
    """Give the factors of curves and pairs, each with its levels that had no rows."""
    return {k: empty for term in matrix.smooths for k, empty in term.empty_levels.items()}


def _side_shares(matrix: MatrixSpec, side: FormulaFactor, empty: Bools) -> Floats:
    """Average over the levels of the same column as a fixed factor, or else over the side's own."""
    for k in {k for own in matrix.ordinary.term_factors.values() for k in own}:
        factor = matrix.factors[k]
        name = Key(factor.expression).own_column
        if factor.levels is not None and (name,) == side.expression.columns:
            values = [None if x == factor.expression.if_missing else x for x in factor.levels]
            codes = side.evaluate(Frame({name: pd.Series(values)}), matrix.context)
            return np.bincount(codes, minlength=len(empty)) / len(codes)
    return ~empty / np.count_nonzero(~empty)


def _levels(matrices: Sequence[MatrixSpec], name: str) -> pd.Index:
    """Find a factor by its column, or by its expression if the column does not hold its labels."""
    texts = []
    for matrix in matrices:
        sides = _sides(matrix)
        for k, factor in enumerate(matrix.factors):
            key = Key(factor.expression)
            if factor.levels is not None and not (k in sides and (key.bands or key.is_pooled)):
                texts.append(key.heading)
                if name in (texts[-1], factor.expression.text):
                    return factor.levels[~sides[k]] if k in sides else factor.levels
    advice = f"For a number, give its values in at=. The factors are {list(dict.fromkeys(texts))}."
    raise ModelError(f"{name!r} is not a fixed factor. {advice}")


def _mean(means: Mapping[str, float], name: str) -> float:
    if name not in means:
        raise ModelError(f"Give the value of {name!r} in at=: the model has no mean for it.")
    return means[name]


def marginal_means(
    reference: Combinations, index: pd.Index, rows: Floats, alpha: float
) -> pd.DataFrame:
    """Estimate each row, on the scale of the link."""
    table = reference.table(rows, alpha).set_axis(index)
    table.loc[~reference.estimable(rows)] = np.nan
    return table


def on_response(
    table: pd.DataFrame, estimates: Estimates, back: BackTransform | None
) -> pd.DataFrame:
    """Transform the means and the ends of their intervals, and linearise ``se``."""
    link = estimates.family.link

    def mean(eta: Any) -> Floats:
        fitted = estimates.loaded(link.inverse(link.restrict(np.asarray(eta))))
        return np.where(np.isnan(eta), np.nan, back(fitted) if back else fitted)

    step = 1e-4 * table["se"]
    error = np.abs(mean(table["estimate"] + step) - mean(table["estimate"] - step)) / 2e-4
    lower, upper = np.sort(mean(table[["lower", "upper"]]), axis=1).T
    return table.assign(estimate=mean(table["estimate"]), se=error, lower=lower, upper=upper)


def base_of_ratios(link: str, back: BackTransform | None) -> float | None:
    """Give the base whose powers turn differences into ratios; None if they stay differences."""
    if back is None and link in ("identity", "log", "logit"):
        return None if link == "identity" else math.e
    if back is not None and back.base and link == "identity":
        return back.base
    reason = f"Under the {link} link" if back is None else "With this function of the response"
    raise ModelError(f"{reason}, pairs are compared on the link's scale.")


def pairwise(
    reference: Combinations,
    index: pd.Index,
    rows: Floats,
    n_by: int,
    adjust: str,
    base: float | None,
    alpha: float,
) -> pd.DataFrame:
    """Compare the means within each combination of the first `n_by` layers of their index.

    With a `base`, the differences are logarithms to it, and are given as ratios.
    """
    cells = [x if isinstance(x, tuple) else (x,) for x in index]
    families: dict[tuple[Any, ...], list[int]] = {}
    for place, cell in enumerate(cells):
        families.setdefault(cell[:n_by], []).append(place)
    if not 0 < sum(math.comb(len(own), 2) for own in families.values()) <= _MOST_PAIRS:
        raise ModelError(f"pairwise needs two means or more, and at most {_MOST_PAIRS:,} pairs.")
    tables = []
    keys = []
    for by, own in families.items():
        first, second = np.array(list(combinations(own, 2))).T
        differences = rows[first] - rows[second]
        estimable = reference.estimable(differences)
        n_means = len(np.union1d(first[estimable], second[estimable]))
        table = reference.table(differences, alpha)
        table.loc[~estimable] = np.nan
        tables.append(_adjusted(table, n_means, adjust, alpha))
        names = ([label(cells[k][n_by:]) for k in pair] for pair in zip(first, second, strict=True))
        keys += [(*by, (" / " if base else " - ").join(pair)) for pair in names]
    layers = pd.MultiIndex.from_tuples(keys, names=[*index.names[:n_by], "contrast"])
    table = pd.concat(tables).set_axis(layers if n_by else layers.get_level_values(0))
    if base:
        table[["estimate", "lower", "upper"]] = base ** table[["estimate", "lower", "upper"]]
        table["se"] *= math.log(base) * table["estimate"]
    return table


def _adjusted(table: pd.DataFrame, n_means: int, adjust: str, alpha: float) -> pd.DataFrame:
    """Add the tests of one family of comparisons, and widen its intervals."""
    # A difference that is held has no error, and no test.
    t = (table["estimate"] / table["se"].where(table["se"] > 0)).to_numpy()
    df = table["df"].to_numpy()
    pvalues = t_pvalue(t, df)
    valid = np.isfinite(t)
    quantiles = t_quantile(alpha, df)
    if adjust == "tukey" and n_means > 2:
        from scipy.stats import studentized_range

        tails = studentized_range.sf(np.sqrt(2) * np.abs(t[valid]), n_means, df[valid])
        # That integral has eleven digits. Far in the tail Bonferroni's bound is nearer.
        bound = valid.sum() * pvalues[valid]
        pvalues[valid] = np.where(bound < 1e-8, bound, tails)
        distinct, own = np.unique(df[valid].astype(np.float32), return_inverse=True)
        quantiles[valid] = studentized_range.ppf(1 - alpha, n_means, distinct.astype(float))[
            own
        ] / np.sqrt(2)
    elif adjust == "holm" and valid.any():
        from statsmodels.stats.multitest import multipletests

        pvalues[valid] = multipletests(pvalues[valid], method="holm")[1]
        quantiles = t_quantile(alpha / valid.sum(), df)
    margin = quantiles * table["se"]
    bounds = {"lower": table["estimate"] - margin, "upper": table["estimate"] + margin}
    return table.assign(**bounds, t=t, pvalue=pvalues)
