"""Giving a fixed factor its next levels, such as the year of the rows that update a model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hglm._typing import Ints
from hglm.estimates import Estimates
from hglm.formula import DesignSpec, MatrixSpec
from hglm.formula.factors import Coding, FormulaFactor, read_labels
from hglm.formula.frame import Frame
from hglm.solver.solution import Sampling


def with_next_levels(
    estimates: Estimates, spec: DesignSpec, data: Any
) -> tuple[Estimates, DesignSpec, Ints]:
    """Add a column with a coefficient of zero for each such level; also give their places."""
    matrix = spec.fixed
    frame = Frame(data)
    frame = frame.having(matrix.needed)
    for block in matrix.blocks:
        if len(block.parts) != 1 or not _is_plain_factor(matrix, block.parts[0][0]):
            continue
        ((k, reduced),) = block.parts
        if not len(new := _next_levels(matrix.factors[k], frame, matrix)):
            continue
        factor = _extended(matrix.factors[k], new)
        added = ((reduced and factor.reduced) or factor.full).names[-len(new) :]
        at = matrix.terms[block.term][-1] + 1
        names = (*matrix.names[:at], *added, *matrix.names[at:])
        factors = (*matrix.factors[:k], factor, *matrix.factors[k + 1 :])
        spec = replace(spec, fixed=replace(matrix, names=names, factors=factors))
        return _widened(estimates, [at] * len(new)), spec, np.arange(at, at + len(new))
    return estimates, spec, np.zeros(0, dtype=int)


def _is_plain_factor(matrix: MatrixSpec, k: int) -> bool:
    """Tell whether a factor has dummies, and is in no other term."""
    factor = matrix.factors[k]
    uses = [j for block in matrix.blocks for j, _ in block.parts]
    uses += [j for term in matrix.penalised_terms.values() for j in term.factors]
    coding = factor.reduced or factor.full
    has_dummies = factor.levels is not None and coding.matrix is None and bool(coding.names)
    return has_dummies and factor.full.matrix is None and uses.count(k) == 1


def _next_levels(factor: FormulaFactor, frame: Frame, matrix: MatrixSpec) -> pd.Index:
    """Give the new levels if they follow the fitted ones. Any others are slips, and are refused."""
    assert factor.levels is not None
    unseen = factor.unseen(frame, matrix.context)
    if not unseen.any():
        return factor.levels[:0]
    labels = read_labels(factor.expression, frame, matrix.context)
    new = pd.Index(labels[unseen].occurring().levels.tolist())
    fitted = factor.levels[factor.levels.astype(object) != factor.expression.if_missing]
    # A misspelt text may sort last too, but would hardly be in every row.
    if factor.levels.inferred_type == "string" and not unseen.all():
        return factor.levels[:0]
    try:
        return new if new.min() > fitted.max() else factor.levels[:0]
    except TypeError:
        return factor.levels[:0]


def _extended(factor: FormulaFactor, new: pd.Index) -> FormulaFactor:
    assert factor.levels is not None

    def longer(coding: Coding, mark: str) -> Coding:
        assert coding.picks is not None
        names = (*coding.names, *(f"{factor.expression.text}[{mark}{level}]" for level in new))
        return Coding(names, np.append(coding.picks, np.arange(len(coding.names), len(names))))

    reduced = factor.reduced and longer(factor.reduced, "T.")
    return replace(
        factor, levels=factor.levels.append(new), full=longer(factor.full, ""), reduced=reduced
    )


def _widened(estimates: Estimates, places: list[int]) -> Estimates:
    def widen(values: Any, axis: int = -1) -> Any:
        return None if values is None else np.insert(values, places, 0, axis)

    by_column = {
        x: widen(getattr(estimates, x))
        for x in ("beta", "separated", "aliases", "penalty", "restricted")
    }

    def square(matrix: Any) -> Any:
        return widen(widen(matrix), -2)

    sampling = estimates.sampling and Sampling(*map(square, vars(estimates.sampling).values()))
    squares = {
        x: square(getattr(estimates, x))
        for x in ("covariance", "assumed_covariance", "joint_covariance")
    }
    return replace(estimates, sampling=sampling, **squares, **by_column)
