"""Reading s() and te() in a formula, and learning their knots and means from the rows."""

import ast
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hglm._typing import Floats
from hglm.errors import DataError, DataWarning, FormulaError, warn
from hglm.families import choose
from hglm.formula.expression import Expression, syntax_tree
from hglm.formula.factors import MOST_SUPPORT, FormulaFactor, learn_ordered
from hglm.formula.frame import Frame
from hglm.formula.penalised import DIRECTIONS, Argument, PenalisedPlan, read_argument, read_constant
from hglm.formula.ranks import Reduce
from hglm.formula.smooth import Smooth
from hglm.formula.splines import Margin, distinct_sample, learn_margin

# By the number of directions: the knots in each by default, and the most points to tabulate at.
_KNOTS = {1: 20, 2: 8, 3: 5}
_POINTS = {1: MOST_SUPPORT, 2: 100, 3: 30}
#: The most columns of one curve.
MOST_WIDTH = 1_000
# A gap of this share of the range, among this many values, is hardly chance.
_WIDEST_GAP = 0.75
_ENOUGH_FOR_GAP = 10
_OPTIONS = ("k", "by", "period", "shape", "extrapolation")
_MGCV = {
    "bs": " The basis is a cubic spline; for a cyclic one give period=, and for levels (1 | g).",
    "fx": " For a spline with no penalty write cr(x, df=5).",
    "df": " k= bounds the degrees of freedom, and the fit chooses them.",
}


@dataclass(frozen=True)
class SmoothPlan(PenalisedPlan):
    """A smooth's arguments and options. `knots` and `periods` have an entry for each direction."""

    name: str
    arguments: tuple[Argument, ...]
    by: Argument | None
    knots: tuple[int, ...]
    periods: tuple[float | None, ...]
    straight_on: bool
    direction: int
    knots_given: bool

    @classmethod
    def read(cls, text: str, context: Mapping[str, Any]) -> "SmoothPlan":
        """Read and check a call."""
        call = syntax_tree(text).body
        assert isinstance(call, ast.Call)
        name = ast.unparse(call.func)
        n = len(call.args)
        if n not in ((1,) if name == "s" else (2, 3)):
            raise FormulaError(
                f"In {text}: s() takes one column and te() two or three. Name any option, as in "
                "s(age, k=10)."
            )
        given = {str(keyword.arg): keyword.value for keyword in call.keywords}
        for key in given.keys() - set(_OPTIONS):
            raise FormulaError(
                f"{name}() has no option {key}=; it has {', '.join(_OPTIONS)}.{_MGCV.get(key, '')}"
            )
        by = read_argument(given.pop("by")) if "by" in given else None
        options = {key: read_constant(node, context) for key, node in given.items()}
        knots = _for_each(options.get("k", _KNOTS[n]), n, f"k= in {text}")
        if not all(isinstance(k, numbers.Integral) and int(k) >= 3 for k in knots):
            raise FormulaError(f"k= in {text} must be a whole number, 3 or more.")
        if math.prod(knots) > MOST_WIDTH:
            raise FormulaError(f"{text} asks for a basis of more than {MOST_WIDTH:,} columns.")
        periods = _for_each(options.get("period"), n, f"period= in {text}")
        if not all(
            x is None or (isinstance(x, numbers.Real) and 0 < float(x) < np.inf) for x in periods
        ):
            raise FormulaError(f"period= in {text} must be a positive number.")
        direction = 0
        if options.get("shape") is not None:
            direction = DIRECTIONS[choose("shape", options["shape"], DIRECTIONS)]
            if n > 1 or any(periods):
                raise FormulaError(f"In {text}: shape= is for s(), and not with period=.")
        beyond = choose("extrapolation", options.get("extrapolation", "level"), ("level", "linear"))
        arguments = tuple(map(read_argument, call.args))
        return cls(name, arguments, by, knots, periods, beyond == "linear", direction, "k" in given)

    def at_most(self, width: int) -> "SmoothPlan":
        """Lower the default number of knots, to no fewer than three."""
        if self.knots_given:
            return self
        n = len(self.knots)
        k = max((k for k in range(3, _KNOTS[n] + 1) if k**n - 1 <= width), default=3)
        return replace(self, knots=(k,) * n)

    def learn_argument(
        self, expression: Expression, frame: Frame, context: Mapping[str, Any], reduce: Reduce
    ) -> tuple[FormulaFactor, Any]:
        """Learn numbers, or levels with an order."""
        return learn_ordered(expression, frame, context, reduce)

    def learn(
        self,
        factors: Sequence[FormulaFactor],
        own: Sequence[int],
        context: Mapping[str, Any],
        reduce: Reduce,
        volumes_of: Callable[[int], Floats],
    ) -> Smooth:
        """Place the knots, and centre."""
        for k in own:
            if factors[k].levels is None and not factors[k].is_slope:
                text = factors[k].expression.text
                raise FormulaError(f"In {self.term}, {text} must be one column.")
        directions = range(len(self.arguments))
        margins = tuple(
            self._margin(d, own[d], factors[own[d]], context, reduce) for d in directions
        )
        by = own[-1] if self.by else None
        levels = None if by is None else factors[by].levels
        curves = [self.term] if levels is None else [f"{self.term}[{x}]" for x in levels]
        options = self.straight_on, self.direction
        smooth = Smooth(self.term, margins, by, *options, tuple(curves), means=np.zeros((0, 0)))

        def sums(frame: Frame) -> Floats:
            values = [
                x.evaluate(frame, context) if k in own else None for k, x in enumerate(factors)
            ]
            return smooth.sums(values, frame.volume)

        total = reduce(sums)
        if not total[:, 0].all():
            raise DataError(f"{curves[total[:, 0].argmin()]} has no rows.")
        return replace(smooth, means=total[:, 1:] / total[:, :1])

    def _margin(
        self,
        direction: int,
        number: int,
        factor: FormulaFactor,
        context: Mapping[str, Any],
        reduce: Reduce,
    ) -> Margin:
        period = self.periods[direction]

        def sample(frame: Frame) -> Floats:
            (x,) = factor.evaluate(frame, context)
            return distinct_sample(x if period is None else _within_period(x, period))

        if factor.levels is None:
            distinct = reduce(sample, distinct_sample)
        else:
            distinct = np.arange(len(factor.levels), dtype=float)
            if period is not None and period < len(distinct):
                raise FormulaError(f"The period of {self.term} is less than its number of levels.")
        # Values that differ by rounding alone would give knots with nothing between them.
        distinct = distinct[np.diff(distinct, prepend=-np.inf) > 1e-9 * np.ptp(distinct)]
        if len(distinct) < 3:
            raise DataError(
                f"{self.term} needs three distinct values of {factor.expression.text!r}, which has "
                f"{len(distinct)}. Make it an ordinary term."
            )
        self._warn_of_gap(factor.expression.text, distinct)
        most_points = _POINTS[len(self.arguments)]
        return learn_margin(number, distinct, int(self.knots[direction]), period, most_points)

    def _warn_of_gap(self, text: str, distinct: Floats) -> None:
        gaps = np.diff(distinct)
        k = int(gaps.argmax())
        if len(distinct) >= _ENOUGH_FOR_GAP and gaps[k] > _WIDEST_GAP * np.ptp(distinct):
            warn(
                f"{text!r} has no value between {distinct[k]:g} and {distinct[k + 1]:g}, so "
                f"{self.term} is a guess there, and may be far off. If one of these values is a "
                "code for 'unknown', take it out; if the column is skewed, smooth its logarithm.",
                DataWarning,
            )


def _within_period(x: Floats, period: float) -> Floats:
    rest = x % period
    return np.where(rest > (1 - 1e-9) * period, 0.0, rest)


def _for_each(value: Any, n: int, what: str) -> tuple[Any, ...]:
    if not isinstance(value, list | tuple):
        return (value,) * n
    if len(value) != n:
        raise FormulaError(f"{what} takes one value, or one for each column.")
    return tuple(value)
