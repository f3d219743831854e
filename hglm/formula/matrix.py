"""A one-sided formula as a design matrix.

formulaic decides the terms, their order, which factors lose a base level, and the names. The
columns are filled here, from codes, so that no wide factor is ever expanded.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np

from hglm._typing import Floats
from hglm.errors import FormulaError
from hglm.formula.expression import Expression, bind, used_context
from hglm.formula.factors import MOST_COLUMNS, Coding, FormulaFactor, learn_factor
from hglm.formula.frame import Frame
from hglm.formula.terms import full_rank_structure, read_terms
from hglm.linalg.columns import Coded, Columns

# Up to this many dummies are faster as dense columns than as codes.
_NARROW = 3


@dataclass(frozen=True)
class FactorProduct:
    """Every product of one column from each of some factors; the first varies fastest.

    Attributes
    ----------
    term : str
        The term of the formula that it belongs to.
    parts : tuple of (int, bool)
        Each factor's number, and whether its coding is the reduced one. Empty for the intercept.
    """

    term: str
    parts: tuple[tuple[int, bool], ...]


@dataclass(frozen=True)
class MatrixSpec:
    """How to build a design matrix from any rows.

    Attributes
    ----------
    names : tuple of str
        The names of the columns, as formulaic gives them and in its order.
    context : dict
        The user's functions and constants that the factors name.
    """

    names: tuple[str, ...]
    factors: tuple[FormulaFactor, ...]
    blocks: tuple[FactorProduct, ...]
    context: Mapping[str, Any] = field(default_factory=dict)

    @property
    def columns(self) -> list[str]:
        """The data columns in use."""
        return [name for factor in self.factors for name in factor.expression.columns]

    @property
    def terms(self) -> dict[str, list[int]]:
        """Each term's places among the matrix's columns."""
        places: dict[str, list[int]] = {}
        start = 0
        for block in self.blocks:
            stop = start + _width(_codings(self.factors, block))
            places.setdefault(block.term, []).extend(range(start, stop))
            start = stop
        return places

    def build(self, frame: Frame) -> Columns:
        """Build the matrix of a table that has no missing value in the columns in use."""
        if not len(frame):
            return Columns.from_array(np.zeros((0, len(self.names))))
        return self.fill([x.evaluate(frame, self.context) for x in self.factors], len(frame))

    def fill(self, values: Sequence[Any], n: int) -> Columns:
        """Build the matrix from each factor's codes or columns."""
        coded = []
        dense = []
        places: list[int] = []
        start = 0
        for block in self.blocks:
            codings = _codings(self.factors, block)
            parts = [
                (coding, values[k]) for coding, (k, _) in zip(codings, block.parts, strict=True)
            ]
            width = _width(codings)
            sparse = all(
                c.matrix is None and (len(c.names) == 1 or not isinstance(x, list))
                for c, x in parts
            )
            if sparse and width > _NARROW:
                coded.append(_coded(parts, start, width))
            else:
                choices = product(*(range(len(coding.names)) for coding in reversed(codings)))
                dense += [(parts, choice[::-1]) for choice in choices]
                places += range(start, start + width)
            start += width
        array = np.empty((len(dense), n))
        for row, (parts, choice) in zip(array, dense, strict=True):
            columns = [_column(coding, x, j) for (coding, x), j in zip(parts, choice, strict=True)]
            row[:] = columns[0] if columns else 1.0
            for column in columns[1:]:
                row *= column
        return Columns(start, array, np.array(places, dtype=int), tuple(coded))


class MatrixPlan:
    """A one-sided formula whose columns are known, before it has seen any rows."""

    def __init__(self, text: str, frame: Frame, context: Mapping[str, Any]) -> None:
        self.context = context
        factors, self._terms = read_terms(text)
        self.expressions: list[Expression] = [bind(x, frame, context, name) for x, name in factors]

    @property
    def columns(self) -> list[str]:
        """The data columns in use."""
        return [name for expression in self.expressions for name in expression.columns]

    def learn(self, frame: Frame) -> tuple[MatrixSpec, Columns]:
        """Learn levels and the state of transforms, and build the matrix of the same rows."""
        learnt = [learn_factor(expression, frame, self.context) for expression in self.expressions]
        factors = tuple(factor for factor, _ in learnt)
        blocks = tuple(
            FactorProduct(":".join(factors[k].expression.text for k in term) or "Intercept", parts)
            for term, parts in full_rank_structure(
                self._terms, tuple(f.reduced is not None for f in factors)
            )
        )
        widths = {block: _width(_codings(factors, block)) for block in blocks}
        if sum(widths.values()) > MOST_COLUMNS:
            widest = max(widths, key=lambda block: widths[block]).term
            raise FormulaError(
                f"The formula expands to {sum(widths.values()):,} columns; the limit is "
                f"{MOST_COLUMNS:,}. Make the widest term random instead: (1 | {widest})."
            )
        names = tuple(
            ":".join(choice[::-1]) or "Intercept"
            for block in blocks
            for choice in product(*(coding.names for coding in _codings(factors, block)[::-1]))
        )
        spec = MatrixSpec(names, factors, blocks, used_context(self.expressions, self.context))
        return spec, spec.fill([values for _, values in learnt], len(frame))


def _codings(factors: Sequence[FormulaFactor], block: FactorProduct) -> list[Coding]:
    return [(reduced and factors[k].reduced) or factors[k].full for k, reduced in block.parts]


def _width(codings: Sequence[Coding]) -> int:
    return math.prod(len(coding.names) for coding in codings)


def _column(coding: Coding, values: Any, j: int) -> Floats:
    if coding.matrix is not None:
        return coding.matrix[:, j][values]
    assert coding.picks is not None
    if isinstance(values, list):
        return values[coding.picks[j]]
    return values == np.argmax(coding.picks == j)


def _coded(parts: Sequence[tuple[Coding, Any]], start: int, width: int) -> Coded:
    """Give each row the number of its column from one, or zero where a factor is at its base."""
    codes: Any = 1
    numbers = None
    stride = 1
    for coding, values in parts:
        assert coding.picks is not None
        if isinstance(values, list):
            column = _column(coding, values, 0)
            numbers = column.copy() if numbers is None else numbers * column
        else:
            steps = np.where(coding.picks < 0, -width, stride * coding.picks).astype(np.int32)
            codes = codes + steps[values]
            stride *= len(coding.names)
    return Coded(np.maximum(codes, 0), np.r_[-1, start : start + width], numbers)
