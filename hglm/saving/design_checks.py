"""That the parts of a saved design fit together: their lengths, indices and labels."""

import math

import numpy as np
import pandas as pd
from pandas.api.types import is_string_dtype

from hglm.formula import DesignSpec, GroupSpec, MatrixSpec
from hglm.formula.curve import Curve
from hglm.formula.design import Sources
from hglm.formula.factors import MOST_COLUMNS, MOST_SUPPORT, Coding, FormulaFactor
from hglm.formula.pair import MOST_DIRECTIONS, Pair
from hglm.formula.sides import MOST_VALUES
from hglm.formula.smooth import Smooth
from hglm.formula.smooth_plan import MOST_WIDTH
from hglm.formula.splines import Margin
from hglm.saving.codec import Scope, need
from hglm.saving.expressions import check_expression


def check_factor(factor: FormulaFactor, scope: Scope) -> None:
    """Check that the codings fit the levels, or the columns that the expression gives."""
    extent = check_expression(factor.expression, scope)
    width = extent.n_columns
    need(not extent.container or width == 1, "its expression gives a list, not columns")
    need(factor.levels is not None or not extent.characters, "it gives labels, but has no levels")
    codings = [factor.full] if factor.reduced is None else [factor.full, factor.reduced]
    for coding in codings:
        need(len(coding.names) <= MOST_COLUMNS, "it has too many columns")
        need((coding.picks is None) != (coding.matrix is None), "it needs positions or contrasts")
        if factor.levels is None:
            _check_numeric_coding(coding, len(factor.full.names))
        else:
            _check_level_coding(coding, factor.levels)
    expected = len(factor.full.names) if factor.levels is None else 1
    need(expected and width in (None, expected), f"its expression gives {width} columns")
    if factor.support is not None and not factor.is_boolean:
        need(0 < len(factor.support) <= MOST_SUPPORT, "it has too few or too many curve points")
        need(len(factor.expression.columns) == 1, "a curve has one column")
    if_missing = factor.expression.if_missing
    if factor.levels is not None:
        need(if_missing is None or if_missing in factor.levels, "a missing value has no level")
    elif if_missing is not None:
        need(is_none_or_finite(if_missing), "a missing value has no number")
        need(factor.is_slope or factor.support is not None, "a missing value has no point")


def is_none_or_finite(value: object) -> bool:
    """Tell whether this can be what a numeric expression gives for a missing value."""
    return value is None or (isinstance(value, int | float) and math.isfinite(value))


def _check_numeric_coding(coding: Coding, width: int) -> None:
    picks = np.zeros(0) if coding.picks is None else coding.picks
    need(coding.matrix is None, "numbers have no contrasts")
    need(len(picks) == len(coding.names), "its positions do not fit its names")
    need((np.diff(picks, prepend=-1, append=width) > 0).all(), "its positions are out of order")


def _check_level_coding(coding: Coding, levels: pd.Index) -> None:
    need(0 < len(levels) <= MOST_COLUMNS and levels.is_unique, "its levels are not distinct")
    if coding.matrix is not None:
        shape = (len(levels), len(coding.names))
        need(coding.matrix.shape == shape, "its contrasts do not fit its levels")
    if coding.picks is not None:
        need(len(coding.picks) == len(levels), "its positions do not fit its levels")
        used = np.sort(coding.picks[coding.picks >= 0])
        need(np.array_equal(used, np.arange(len(coding.names))), "each column needs one level")
        need(len(used) >= len(levels) - 1, "it has more than one base level")


def check_margin(margin: Margin) -> None:
    """Check that the basis fits the knots."""
    k = len(margin.roughness)
    need(3 <= k <= MOST_WIDTH, "it has too few or too many knots")
    need(margin.values.shape == (k + margin.periodic, k), "its basis does not fit its roughness")
    need(len(margin.knots) == len(margin.values), "its basis does not fit its knots")
    need(not margin.periodic or (margin.values[0] == margin.values[-1]).all(), "it is not periodic")
    need(2 <= len(margin.points) <= 2 * MOST_WIDTH, "it has too few or too many points")
    for positions in (margin.knots, margin.points):
        need((np.diff(positions) > 0).all(), "its knots or points are out of order")


def check_smooth(smooth: Smooth) -> None:
    """Check that there is a mean for each column."""
    need(smooth.margins and smooth.curves and smooth.width <= MOST_WIDTH, "its size is not valid")
    need(smooth.means.shape == (len(smooth.curves), smooth.width), "its means do not fit its basis")


def check_curve(curve: Curve) -> None:
    """Check that there is a penalty for each column."""
    need(0 < curve.width <= MOST_WIDTH, "its size is not valid")
    need(curve.basis.shape[1] == curve.width, "its penalty does not fit its basis")


def check_pair(pair: Pair) -> None:
    """Check that both sides have each column, and that their table is not too large."""
    need(0 < pair.width <= MOST_DIRECTIONS, "its size is not valid")
    for side in (pair.first, pair.second):
        need(side.shape[1] == pair.width, "its penalty does not fit its sides")
        need(len(side) <= MOST_VALUES + 2, "a side has too many levels")


def check_matrix(matrix: MatrixSpec) -> None:
    """Check that the products name factors, and make as many columns as there are names."""
    if not matrix.term_factors:
        need(not matrix.factors, "its factors are in no product")
        return
    need(len(matrix.penalised_terms) == len(matrix.smooths), "it has a smooth twice")
    total = 0
    for label, term in matrix.penalised_terms.items():
        need(max(term.factors) < len(matrix.factors), f"{label} has an unknown factor")
        need(term.fits(matrix.factors), f"{label} does not fit its factors")
        total += term.n_columns
    for block in matrix.blocks:
        numbers = [k for k, _ in block.parts]
        need(all(k < len(matrix.factors) for k in numbers), "a product has an unknown factor")
        need(len(set(numbers)) == len(numbers), "a product has a factor twice")
        factors = [(matrix.factors[k], reduced) for k, reduced in block.parts]
        codings = [(reduced and factor.reduced) or factor.full for factor, reduced in factors]
        total += math.prod(len(coding.names) for coding in codings)
    need(total == len(matrix.names), f"it has {len(matrix.names)} names for {total} columns")
    need(total <= MOST_COLUMNS, "it has too many columns")


def check_grouping(group: GroupSpec) -> None:
    """Check that the levels fit the factors, and that each column is in one correlated set."""
    levels = group.levels
    need(len(levels) and levels.is_unique, "its levels are not distinct")
    if group.factors:
        need(levels.nlevels == len(group.factors), "its levels do not fit its factors")
    if len(group.factors) > 1:
        need(all((codes >= 0).all() for codes in levels.codes), "a level is missing")
    need(group.if_missing.keys() <= set(group.factors), "it labels missing values of no factor")
    columns = sorted(k for block in group.blocks for k in block)
    whole = columns == list(range(len(group.columns)))
    need(columns and whole and all(group.blocks), "each column must be in one correlated set")
    if group.times is not None:
        need(len(group.factors) > 1 and group.step is not None, "it is no series within groups")
        need(len(group.times) and group.times.is_unique, "its times are not distinct")
    elif group.step:
        need(not is_string_dtype(levels) and levels.nlevels == 1, "its levels have no step")


def check_sources(sources: Sources) -> None:
    """Check that a response of labels has distinct ones, in one column."""
    if sources.event is not None:
        need(len(set(sources.event)) == 2, "the response's two labels are the same")
        need(all(len(x.columns) == 1 for x in sources.response), "labels are in one column")
    if (categories := sources.categories) is not None:
        need(len(set(categories)) == len(categories) > 1, "the categories are not distinct")
        need(all(len(x.columns) == 1 for x in sources.response), "labels are in one column")


def check_formula_design(spec: DesignSpec) -> None:
    """Check that every matrix can be built from a table."""
    _check_labels(spec)
    matrices = [spec.fixed, *spec.auxiliary.values()]
    for group in spec.groups:
        names = tuple(name for matrix in group.matrices for name in matrix.names)
        expected = names if group.matrices else ("Intercept",)
        need(group.factors, f"{group.label!r} has no factor")
        need(group.columns == expected, f"the columns of {group.label!r} do not fit its matrices")
        matrices += group.matrices
    need(all(x.blocks or not x.n_ordinary for x in matrices), "a matrix has no products")
    need(not any(x.penalised_terms for x in matrices[1:]), "only the fixed part has smooths")
    need(spec.sources.response, "it has no response")


def check_array_design(spec: DesignSpec) -> None:
    """Check that nothing needs a table."""
    _check_labels(spec)
    matrices = [spec.fixed, *spec.auxiliary.values()]
    formulas = any(m.term_factors for m in matrices) or any(g.matrices for g in spec.groups)
    expressions = spec.sources.response or spec.sources.offsets
    need(not formulas and not expressions, "a model from arrays has no expressions")
    for group in spec.groups:
        need(len(group.factors) < 2, f"{group.label!r} has several factors")
        need(group.factors or len(group.columns) == 1, "a matrix Z has one effect a level")


def _check_labels(spec: DesignSpec) -> None:
    labels = [group.label for group in spec.groups]
    need(len(set(labels)) == len(labels), "two groupings have one label")
    need(set(spec.auxiliary) <= {"scale", *labels}, "a dispersion matrix belongs to nothing")
