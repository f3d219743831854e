"""A one-sided formula as a design matrix.

formulaic decides the terms, their order, which factors lose a base level, and the names. The
columns are filled here, from codes, so that no wide factor is ever expanded.
"""

import ast
import math
import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from hglm._typing import Bools, Floats
from hglm.errors import FormulaError
from hglm.formula.curve import CurvePlan
from hglm.formula.expression import Expression, bind, syntax_tree, used_context
from hglm.formula.factors import MOST_COLUMNS, Coding, FormulaFactor, learn_factor
from hglm.formula.frame import Frame
from hglm.formula.pair import PairPlan
from hglm.formula.penalised import Argument, Axis, PenalisedPlan, PenalisedTerm
from hglm.formula.presence import presence_factors
from hglm.formula.ranks import Reduce
from hglm.formula.smooth_plan import SmoothPlan
from hglm.formula.terms import full_rank_structure, read_terms
from hglm.linalg.columns import Coded, Columns, Tabled
from hglm.linalg.parts import Whole

#: The functions of a formula that make a penalised term.
PENALISED_PLANS: dict[str, type[PenalisedPlan]] = {
    "s": SmoothPlan,
    "te": SmoothPlan,
    "curve": CurvePlan,
    "pair": PairPlan,
}

# Up to this many dummies are faster as dense columns than as codes.
_NARROW = 3
# Up to this many rows, curves with as many columns as rows often pass through every one, and φ is
# then estimated as zero. Keeping three rows spare prevents that, or a third of them if fewer.
_FEW_ROWS = 50
_SPARE_ROWS = 3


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
    smooths : tuple of PenalisedTerm
        Their columns come after those of the `blocks`.
    """

    names: tuple[str, ...]
    factors: tuple[FormulaFactor, ...]
    blocks: tuple[FactorProduct, ...]
    context: Mapping[str, Any] = field(default_factory=dict)
    smooths: tuple[PenalisedTerm, ...] = ()

    @property
    def columns(self) -> list[str]:
        """The data columns in use."""
        return [name for factor in self.factors for name in factor.expression.columns]

    @property
    def needed(self) -> list[str]:
        """Those without which a row has no place in the matrix."""
        return [name for factor in self.factors for name in factor.expression.needed]

    @property
    def filled(self) -> list[Expression]:
        """The expressions that give a missing number the value of a known one."""
        numeric = (factor.expression for factor in self.factors if factor.levels is None)
        return [expression for expression in numeric if expression.if_missing is not None]

    @property
    def terms(self) -> dict[str, list[int]]:
        """Each term's places among the matrix's columns."""
        places: dict[str, list[int]] = {}
        start = 0
        for block in self.blocks:
            stop = start + _width(_codings(self.factors, block))
            places.setdefault(block.term, []).extend(range(start, stop))
            start = stop
        for smooth in self.smooths:
            places[smooth.term] = list(range(start, start + smooth.n_columns))
            start += smooth.n_columns
        return places

    @property
    def term_factors(self) -> dict[str, list[int]]:
        """The numbers of each term's factors, in the order of its table's axes."""
        crossed: dict[str, set[int]] = {}
        for block in self.blocks:
            crossed.setdefault(block.term, set()).update(k for k, _ in block.parts)
        ordinary = {term: sorted(own) for term, own in crossed.items()}
        return ordinary | {smooth.term: smooth.factors for smooth in self.smooths}

    @property
    def penalised_terms(self) -> dict[str, PenalisedTerm]:
        """The terms with a penalty, by label."""
        return {smooth.term: smooth for smooth in self.smooths}

    @property
    def ordinary(self) -> "MatrixSpec":
        """The matrix without those."""
        return replace(self, names=self.names[: self.n_ordinary], smooths=())

    @property
    def n_ordinary(self) -> int:
        """The number of columns before those of the penalised terms."""
        return len(self.names) - sum(smooth.n_columns for smooth in self.smooths)

    @property
    def penalised(self) -> Bools:
        """Which columns have a penalty."""
        ordinary = np.zeros(self.n_ordinary, dtype=bool)
        return np.concatenate([ordinary, *(smooth.penalised for smooth in self.smooths)])

    @property
    def curves(self) -> dict[str, slice]:
        """The columns of each curve of each penalised term."""
        found = {}
        start = self.n_ordinary
        for smooth in self.smooths:
            for curve in smooth.curves:
                found[curve] = slice(start, start + smooth.width)
                start += smooth.width
        return found

    def with_boolean_levels(self) -> "MatrixSpec":
        """Give the same columns, with each boolean as a factor of two levels."""
        booleans = {k for k, factor in enumerate(self.factors) if factor.is_boolean}
        factors = [x.with_levels() if x.is_boolean else x for x in self.factors]
        blocks = [
            replace(block, parts=tuple((k, reduced or k in booleans) for k, reduced in block.parts))
            for block in self.blocks
        ]
        return replace(self, factors=tuple(factors), blocks=tuple(blocks))

    def only(self, terms: Collection[str]) -> "MatrixSpec":
        """Keep some terms. The factors keep their numbers."""
        places = (k for term, own in self.terms.items() if term in terms for k in own)
        return replace(
            self,
            names=tuple(self.names[k] for k in sorted(places)),
            blocks=tuple(block for block in self.blocks if block.term in terms),
            smooths=tuple(smooth for smooth in self.smooths if smooth.term in terms),
        )

    def axes(self, term: str, data: Any = None) -> dict[int, Axis]:
        """Give the axes that a term chooses for its table, by factor. `data` may add points."""

        def numbers_of(k: int) -> Floats:
            if data is None or self.factors[k].levels is not None:
                return np.zeros(0)
            return self.factors[k].expression.numbers(Frame(data), self.context)

        own = self.penalised_terms.get(term)
        return own.axes(numbers_of) if own else {}

    def read_columns(self, frame: Frame) -> dict[str, Any]:
        """Give the data columns in use. Numbers behind a table or a curve are copied."""
        plain = {k for block in self.blocks for k, _ in block.parts if self.factors[k].is_slope}
        tabled = [x for k, x in enumerate(self.factors) if k not in plain]
        copied = {name for factor in tabled for name in factor.expression.columns}
        columns = {name: frame[name] for name in self.columns}
        arrays = (name for name in copied if isinstance(columns[name], np.ndarray))
        return columns | {name: columns[name].copy() for name in arrays}

    def build(self, frame: Frame) -> Columns:
        """Build the matrix of a table that has no missing value in the `needed` columns."""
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
            columns = [
                coded_column(coding, x, j) for (coding, x), j in zip(parts, choice, strict=True)
            ]
            row[:] = columns[0] if columns else 1.0
            for column in columns[1:]:
                row *= column
        tabled = []
        for smooth in self.smooths:
            tabled.append(Tabled(*smooth.tabulate(values), start))
            start += smooth.n_columns
        return Columns(start, array, np.array(places, dtype=int), tuple(coded), tuple(tabled))


class MatrixPlan:
    """A one-sided formula whose columns are known, before it has seen any rows."""

    def __init__(
        self, text: str, frame: Frame, context: Mapping[str, Any], smooths: bool = False
    ) -> None:
        self.context = context
        self.expressions: list[Expression] = []
        self._numbers: dict[tuple[Argument, Hashable], int] = {}
        self._penalised: list[tuple[PenalisedPlan, list[int]]] = []
        factors, terms = read_terms(text)
        plans = {
            k: kind.read(factor[0], context)
            for k, factor in enumerate(factors)
            if smooths and (kind := _penalised_kind(*factor, context))
        }
        numbers = {k: self._number(x, frame) for k, x in enumerate(factors) if k not in plans}
        ordinary = []
        for term in terms:
            if plans.keys().isdisjoint(term):
                ordinary.append(tuple(numbers[k] for k in term))
            elif len(term) > 1:
                raise FormulaError(
                    f"{':'.join(factors[k][0] for k in term)} is an interaction with a smooth. "
                    "Write s(x, by=f) for a curve by a factor or a number, te(x, y) or pair(x, y)."
                )
        for plan in plans.values():
            ordinary += [term for term in self._add(plan, frame) if term not in ordinary]
        self._terms = tuple(sorted(ordinary, key=len))

    def _number(self, factor: Argument, frame: Frame, sharing: Hashable = None) -> int:
        if (factor, sharing) not in self._numbers:
            self._numbers[factor, sharing] = len(self.expressions)
            self.expressions.append(bind(factor[0], frame, self.context, factor[1]))
        return self._numbers[factor, sharing]

    def _add(self, plan: PenalisedPlan, frame: Frame) -> list[tuple[int]]:
        """Give its arguments factors of their own. As curves are centred, `by` needs a term too."""
        if any(plan.term == other.term for other, _ in self._penalised):
            raise FormulaError(f"The formula has {plan.term} twice.")
        own = [self._number(argument, frame, plan.sharing) for argument in plan.arguments]
        by = [self._number(plan.by, frame)] if plan.by else []
        self._penalised.append((plan, own + by))
        return [(k,) for k in by]

    @property
    def columns(self) -> list[str]:
        """The data columns in use."""
        return [name for expression in self.expressions for name in expression.columns]

    @property
    def needed(self) -> list[str]:
        """Those whose missing values are left to `missing=`, as no term has a level for them."""
        served = {k for k, plan in self._arguments.items() if plan.has_missing_level}
        others = (x for k, x in enumerate(self.expressions) if k not in served)
        return [name for expression in others for name in expression.columns]

    @property
    def _arguments(self) -> dict[int, PenalisedPlan]:
        """The plan of each factor that is an argument of a penalised term."""
        return {k: plan for plan, own in self._penalised for k in own[: len(plan.arguments)]}

    def learn(
        self,
        frame: Frame,
        reduce: Reduce | None = None,
        has_scale: bool = False,
        slopes: Sequence[Expression] | None = (),
    ) -> tuple[MatrixSpec, Columns]:
        """Learn levels and the state of transforms, and build the matrix of the same rows.

        Where those are only a sample, `reduce` runs over all rows. If the response
        `has_scale`, curves leave some rows to estimate it from.

        A term is added to mark the rows that lack a number, here or among the random terms'
        `slopes`. The matrix of a random term itself has None for those, and gains no term.
        """
        has_all_rows = reduce is None
        reduce = reduce or Whole(frame).reduce
        learners = {k: plan.learn_argument for k, plan in self._arguments.items()}
        learnt = [
            learners.get(k, learn_factor)(expression, frame, self.context, reduce)
            for k, expression in enumerate(self.expressions)
        ]
        penalised = [(plan, _with_by_levels(plan, own, learnt)) for plan, own in self._penalised]
        factors = tuple(factor for factor, _ in learnt)
        blocks = tuple(
            FactorProduct(":".join(factors[k].expression.text for k in term) or "Intercept", parts)
            for term, parts in full_rank_structure(
                self._terms, tuple(f.reduced is not None for f in factors)
            )
        )
        for factor in () if slopes is None else self._presence_factors(factors, slopes, frame):
            blocks += (FactorProduct(factor.expression.text, ((len(factors), False),)),)
            factors += (factor,)
            learnt.append((factor, factor.evaluate(frame, self.context)))
        widths = [(block.term, _width(_codings(factors, block))) for block in blocks]
        # A sample of so few rows holds them all.
        if has_scale and penalised and len(frame) <= _FEW_ROWS:
            spare = min(_SPARE_ROWS, len(frame) // 3)
            room = len(frame) - spare - sum(width for _, width in widths)
            n_curves = sum(_n_curves(plan, factors[own[-1]]) for plan, own in penalised)
            penalised = [(plan.at_most(room // n_curves), own) for plan, own in penalised]

        @cache
        def volumes_of(k: int) -> Floats:
            if has_all_rows:
                return factors[k].level_volumes(learnt[k][1], frame)
            return reduce(
                lambda part: factors[k].level_volumes(factors[k].evaluate(part, self.context), part)
            )

        smooths = tuple(
            plan.learn(factors, own, self.context, reduce, volumes_of) for plan, own in penalised
        )
        widths += [(smooth.term, smooth.n_columns) for smooth in smooths]
        if (total := sum(width for _, width in widths)) > MOST_COLUMNS:
            widest = max(widths, key=lambda pair: pair[1])[0]
            advice = f"Make the widest term random instead: (1 | {widest})."
            if any(smooth.term == widest for smooth in smooths):
                advice = f"Give {widest} a smaller k=, or for a curve fewer bands=."
            raise FormulaError(
                f"The formula expands to {total:,} columns; the limit is {MOST_COLUMNS:,}. {advice}"
            )
        names = [
            ":".join(choice[::-1]) or "Intercept"
            for block in blocks
            for choice in product(*(coding.names for coding in _codings(factors, block)[::-1]))
        ]
        names += [name for smooth in smooths for name in smooth.names]
        context = used_context(self.expressions, self.context)
        spec = MatrixSpec(tuple(names), factors, blocks, context, smooths)
        return spec, spec.fill([values for _, values in learnt], len(frame))

    def _presence_factors(
        self, factors: Sequence[FormulaFactor], slopes: Sequence[Expression], frame: Frame
    ) -> list[FormulaFactor]:
        arguments = self._arguments
        filled: list[Expression] = []
        with_level: list[Expression] = []
        for k, factor in enumerate(factors[: len(self.expressions)]):
            if k in arguments:
                (with_level if arguments[k].has_missing_level else filled).append(factor.expression)
            elif factor.levels is None:
                filled.append(factor.expression)
            elif (k,) in self._terms:
                with_level.append(factor.expression)
        return presence_factors([*filled, *slopes], with_level, frame)


def _with_by_levels(
    plan: PenalisedPlan, own: list[int], learnt: list[tuple[FormulaFactor, Any]]
) -> list[int]:
    """Give a term's factors. A boolean `by` adds one to `learnt`, so that False has a curve too."""
    by, values = learnt[own[-1]]
    if not (plan.by and by.is_boolean):
        return own
    learnt.append((by.with_levels(), values[0].astype(np.int32)))
    return [*own[:-1], len(learnt) - 1]


def _n_curves(plan: PenalisedPlan, last: FormulaFactor) -> int:
    return len(last.levels) if plan.by and last.levels is not None else 1


def _penalised_kind(
    text: str, lookup: bool, context: Mapping[str, Any]
) -> type[PenalisedPlan] | None:
    """Find the plan of a factor that calls one of `PENALISED_PLANS`, and not the user's own."""
    found = re.match(r"(\w+)\s*\(", text)
    if lookup or not found or found[1] not in PENALISED_PLANS or found[1] in context:
        return None
    call = syntax_tree(text).body
    is_whole_call = isinstance(call, ast.Call) and isinstance(call.func, ast.Name)
    return PENALISED_PLANS[found[1]] if is_whole_call else None


def _codings(factors: Sequence[FormulaFactor], block: FactorProduct) -> list[Coding]:
    return [(reduced and factors[k].reduced) or factors[k].full for k, reduced in block.parts]


def _width(codings: Sequence[Coding]) -> int:
    return math.prod(len(coding.names) for coding in codings)


def coded_column(coding: Coding, values: Any, j: int) -> Floats:
    """Give one column of a coding, from a factor's codes or columns."""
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
            column = coded_column(coding, values, 0)
            numbers = column.copy() if numbers is None else numbers * column
        else:
            steps = np.where(coding.picks < 0, -width, stride * coding.picks).astype(np.int32)
            codes = codes + steps[values]
            stride *= len(coding.names)
    return Coded(np.maximum(codes, 0), np.r_[-1, start : start + width], numbers)
