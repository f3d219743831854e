"""A one-sided formula as a design matrix.

formulaic decides the terms, their order, which factors lose a base level, and the names. The
columns are filled here, from codes, so that no wide factor is ever expanded.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import FormulaicError
from formulaic.parser import types
from formulaic.parser.algos.tokenize import tokenize

from hglm._typing import Floats
from hglm.errors import FormulaError
from hglm.formula.expression import Expression, bind
from hglm.formula.factors import MOST_COLUMNS, Coding, Factor, learn_factor
from hglm.formula.frame import Frame
from hglm.formula.parse import translated
from hglm.linalg.columns import Coded, Columns

MOST_TERMS = 1_000
MOST_ORDER = 8
# Up to this many dummies are faster as dense columns than as codes.
_NARROW = 3


@dataclass(frozen=True)
class Block:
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
    """How to build a design matrix from any rows."""

    names: tuple[str, ...]
    factors: tuple[Factor, ...]
    blocks: tuple[Block, ...]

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

    def build(self, frame: Frame, context: Mapping[str, Any]) -> Columns:
        """Build the matrix for rows with no missing value."""
        if not len(frame):
            return Columns.from_array(np.zeros((0, len(self.names))))
        return self.fill([factor.evaluate(frame, context) for factor in self.factors], len(frame))

    def fill(self, values: Sequence[Any], n: int) -> Columns:
        """Build the matrix from each factor's codes or columns."""
        coded, dense, places, start = [], [], list[int](), 0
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
        factors, self._terms = _terms(text)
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
            Block(":".join(factors[k].expression.text for k in term) or "Intercept", parts)
            for term, parts in _structure(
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
        spec = MatrixSpec(names, factors, blocks)
        return spec, spec.fill([values for _, values in learnt], len(frame))


_Terms = tuple[tuple[int, ...], ...]


@lru_cache(maxsize=256)
def _terms(text: str) -> tuple[tuple[tuple[str, bool], ...], _Terms]:
    """Give the factors, each with whether it is a bare name, and the terms as their numbers."""
    _check_expansion(text)
    try:
        terms = list(Formula(text))
    except FormulaicError as error:
        raise translated(error) from None
    except (SyntaxError, ValueError, TypeError, IndexError, RecursionError) as error:
        raise FormulaError(f"{text!r:.200} cannot be read as a formula: {error}") from None
    factors: dict[tuple[str, bool], int] = {}
    numbered = []
    for term in terms:
        keys = [(f.expr, f.eval_method.value == "lookup") for f in term.factors if str(term) != "1"]
        if any(f.eval_method.value == "literal" for f in term.factors) and keys:
            raise FormulaError(f"{term} multiplies by a constant. Write that inside I(...).")
        if len(keys) > MOST_ORDER:
            raise FormulaError(f"{term} is an interaction of more than {MOST_ORDER} factors.")
        numbered.append(tuple(factors.setdefault(key, len(factors)) for key in keys))
    return tuple(factors), tuple(numbered)


def _check_expansion(text: str) -> None:
    """Count the terms that the operators could make, before formulaic makes them."""
    total, factor, operator, stack = 0.0, 0.0, "+", []
    for token in tokenize(text):
        if token.token == "." and token.kind.value != "python":
            raise FormulaError("A dot for all other columns is not supported; name the columns.")
        if token.kind.value == "operator":
            operator = token.token
            continue
        if token.kind.value == "context" and token.token == "(":
            stack.append((total, factor, operator))
            total, factor, operator = 0.0, 0.0, "+"
            continue
        size = 1.0
        if token.kind.value == "context":
            size, (total, factor, operator) = total + factor, stack.pop()
        if operator in ("**", "^"):
            power = int(token.token) if re.fullmatch(r"\d{1,4}", token.token) else 1
            # formulaic forms every ordered product before it removes repeats.
            if power > MOST_ORDER or factor**power > 200 * MOST_TERMS:
                factor = math.inf
            else:
                factor = sum(math.comb(int(factor), k + 1) for k in range(power))
        elif operator in ("*", ":", "/", "in"):
            factor = {"*": factor * size + factor + size, ":": factor * size}.get(
                operator, factor + size
            )
        else:
            total, factor = total + factor, size
        if total + factor > MOST_TERMS:
            raise FormulaError(f"The formula expands to more than {MOST_TERMS:,} terms.")


@lru_cache(maxsize=256)
def _structure(
    terms: _Terms, spans: tuple[bool, ...]
) -> tuple[tuple[tuple[int, ...], tuple[tuple[int, bool], ...]], ...]:
    """Ask formulaic for a full-rank coding, on two stand-in rows. `spans` marks the categorical."""
    if all(len(term) < 2 for term in terms) and () in terms:
        return tuple((term, tuple((k, spans[k]) for k in term)) for term in terms)
    rows = {str(k): pd.Categorical(["a", "b"]) if x else [0.0, 1.0] for k, x in enumerate(spans)}
    one = [types.Factor("1", eval_method="literal")]
    stand_ins = [
        types.Term([types.Factor(f"f{k}", eval_method="lookup") for k in term] or one)
        for term in terms
    ]
    spec = ModelSpec(formula=Formula(stand_ins, _ordering="none"), output="numpy")
    found = spec.get_model_matrix(pd.DataFrame(rows, index=[0, 1]).add_prefix("f")).model_spec
    return tuple(
        (term, tuple((int(part.factor.expr[1:]), part.reduced) for part in scoped.factors))
        for term, row in zip(terms, found.structure, strict=True)
        for scoped in row.scoped_terms
    )


def _codings(factors: Sequence[Factor], block: Block) -> list[Coding]:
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
    numbers, stride = None, 1
    for coding, values in parts:
        assert coding.picks is not None
        if isinstance(values, list):
            column = _column(coding, values, 0)
            numbers = column if numbers is None else numbers * column
        else:
            codes = (
                codes
                + np.where(coding.picks < 0, -width, stride * coding.picks).astype(np.int32)[values]
            )
            stride *= len(coding.names)
    return Coded(np.maximum(codes, 0), np.r_[-1, start : start + width], numbers)
