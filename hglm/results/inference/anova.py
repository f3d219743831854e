"""Tests of whole terms, of types II and III. Neither depends on the factors' base levels."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from hglm._typing import Floats
from hglm.errors import ModelError
from hglm.estimates import Estimates
from hglm.formula import MatrixSpec
from hglm.formula.matrix import FactorProduct
from hglm.results.inference.averages import averaged_rows, term_factors
from hglm.results.inference.nests import Nest, find_nests
from hglm.results.inference.reference import Reference, TestResult
from hglm.results.inference.smooths import denominator_df, smooth_test


def anova(reference: Reference, matrix: MatrixSpec, kind: int, metric: Floats) -> pd.DataFrame:
    """Test each term. Type II takes terms as orthogonal under the covariance `metric`."""
    if not matrix.terms:
        raise ModelError("anova needs the terms of a formula. For arrays, use f_test.")
    estimates = reference.estimates
    matrix = matrix.with_boolean_levels()
    nests = find_nests(matrix, estimates.aliases)
    tests = {}
    for term, factors in term_factors(matrix).items():
        places = matrix.terms[term]
        if term in matrix.penalised_terms:
            tests[term] = smooth_f_test(estimates, places, matrix.penalised_terms[term].is_table)
        elif factors:
            if kind == 2:
                rows = _after_the_others(estimates, matrix, term, metric)
            else:
                rows = _estimable(estimates, _of_marginal_means(matrix, term, nests))
            # A held coefficient is no part of the hypothesis.
            rows = rows * estimates.estimated
            rows = rows[np.abs(rows).max(axis=1, initial=0.0) > 1e-9]
            tests[term] = reference.f_test(rows, np.zeros(len(rows)))
    lines = [(test.statistic, test.df, test.df_denom, test.pvalue) for test in tests.values()]
    return pd.DataFrame(lines, list(tests), ["F", "df", "df_denom", "pvalue"])


def smooth_f_test(estimates: Estimates, places: list[int], is_table: bool = False) -> TestResult:
    """Give a smooth's own test as an F test."""
    test = smooth_test(estimates, places, is_table)
    df = denominator_df(estimates)
    statistic = test.statistic / max(test.df, 1)
    return TestResult(statistic, test.df, test.pvalue, "F, on a smooth's main parts", df)


def containing_terms(matrix: MatrixSpec, term: str) -> list[str]:
    """List the terms that cross one with further factors of levels, and no further numbers."""
    factors = term_factors(matrix.ordinary)
    return [
        name
        for name, own in factors.items()
        if term in factors
        and own > factors[term]
        and all(matrix.factors[k].levels is not None for k in own - factors[term])
    ]


def _after_the_others(
    estimates: Estimates, matrix: MatrixSpec, term: str, metric: Floats
) -> Floats:
    """Give a term's coefficients as a fit without the terms that contain it would estimate them."""
    own = matrix.terms[term]
    later = [k for name in containing_terms(matrix, term) for k in matrix.terms[name]]
    rows = np.eye(len(metric))[own]
    means = _of_marginal_means(matrix, term)
    means[:, later] = 0.0
    # A term that holds the intercept has its coefficients at other factors' base levels.
    if not np.allclose(np.delete(means, own, axis=1), 0.0):
        rows = np.linalg.lstsq(means[:, own], means, rcond=None)[0]
    rows = rows[estimates.estimated[own]] * estimates.estimated
    later = [k for k in later if estimates.estimated[k]]
    rows[:, later] = -np.linalg.solve(metric[np.ix_(later, later)], metric[later] @ rows.T).T
    return rows


def _of_marginal_means(matrix: MatrixSpec, term: str, nests: Sequence[Nest] = ()) -> Floats:
    """Give a term's contrasts, averaged over other factors' levels, with other numbers at zero."""
    blocks = (block for block in matrix.blocks if block.term == term)
    return np.vstack([_contrasts(matrix, block, nests) for block in blocks])


def _contrasts(matrix: MatrixSpec, block: FactorProduct, nests: Sequence[Nest]) -> Floats:
    axes = {}
    for k, reduced in block.parts:
        factor = matrix.factors[k]
        if factor.levels is None:
            axes[k] = np.eye(len(factor.full.names))[
                ((reduced and factor.reduced) or factor.full).picks
            ]
        else:
            identity = np.eye(len(factor.levels))
            axes[k] = np.diff(identity, axis=0) if reduced and factor.reduced else identity
    sizes = [len(axis) for axis in axes.values()]
    choices = np.indices(sizes).reshape(len(sizes), math.prod(sizes))
    chosen = {k: axis[own] for (k, axis), own in zip(axes.items(), choices, strict=True)}
    weights = {k: x for k, x in chosen.items() if matrix.factors[k].levels is not None}
    # A factor that is tested without its parent is compared within it, by `_estimable`.
    whole = [x for x in nests if all(x.parents.get(k, set()) <= weights.keys() for k in weights)]
    terms = _terms_in_means(matrix, block)
    return averaged_rows(matrix, math.prod(sizes), weights, chosen, terms, whole)


def _terms_in_means(matrix: MatrixSpec, block: FactorProduct) -> list[str]:
    """List the terms with the same numbers as a block, but for any basis that adds up to one."""
    numeric = {k for k, factor in enumerate(matrix.factors) if factor.levels is None}
    own = {k for k, _ in block.parts} & numeric
    needed = {k for k, reduced in block.parts if reduced or not matrix.factors[k].reduced} & numeric
    return [x for x, its in term_factors(matrix.ordinary).items() if needed <= its & numeric <= own]


def _estimable(estimates: Estimates, rows: Floats) -> Floats:
    """Keep the part of a hypothesis that empty cells leave testable."""
    if estimates.aliases is None or not len(rows):
        return rows
    departures = rows @ estimates.aliases.T
    departures[np.abs(departures) <= 1] = 0.0
    departures /= np.maximum(np.abs(departures).max(axis=0), 1.0)  # Aliases differ widely in size.
    return null_space(departures.T, rcond=1e-9).T @ rows
