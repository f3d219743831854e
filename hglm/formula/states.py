"""What formulaic's transforms would learn from all rows, computed exactly from parts of them."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from operator import iadd
from typing import Any

import numpy as np
import pandas as pd

from hglm._typing import Floats
from hglm.errors import FormulaError
from hglm.formula.bands import learn_bands, read_breaks
from hglm.formula.expression import FUNCTIONS, Expression, calls
from hglm.formula.frame import Frame, where
from hglm.formula.ranks import Reduce, ranked
from hglm.formula.rowwise import has_summary, is_column

# The distinct values of all partitions are gathered in one process, and must fit there.
_MOST_DISTINCT = 1_000_000

State = dict[str, Any]


def unlearnable(text: str, reason: str) -> FormulaError:
    """Make the error for an expression that partitions cannot give exactly."""
    return FormulaError(f"{text} cannot be learnt from partitions: {reason}.")


def learn_state(expression: Expression, reduce: Reduce, context: Mapping[str, Any]) -> None:
    """Fill the state of each transform in an expression, from the inside out.

    `reduce` runs over the `Frame` of each part.
    """
    if has_summary(expression.code, context):
        raise unlearnable(
            expression.text, "it depends on all rows at once. Use center() or scale()"
        )
    nodes = calls(ast.parse(expression.code))
    for place, node in reversed(list(enumerate(nodes))):
        if not (name := stateful_name(node, context)):
            continue
        options = [*node.args[1:], *node.keywords]
        if name in context or name not in _LEARNERS or not node.args:
            raise unlearnable(expression.text, f"{name} remembers its data. Compute it beforehand")
        if any(is_column(x) for option in options for x in ast.walk(option)):
            raise unlearnable(expression.text, f"give the options of {name}() as numbers")
        inner = enumerate(nodes.index(call) for call in calls(node.args[0]))
        state = {k: expression.state[at] for k, at in inner if at in expression.state}
        argument = replace(expression, code=ast.unparse(node.args[0]), state=state)
        learner = partial(_LEARNERS[name], _Column(argument, reduce, context))
        code = f"_learn({', '.join(map(ast.unparse, options))})"
        expression.state[place] = Expression(expression.text, code, ()).evaluate(
            Frame({}), {**context, "_learn": learner}
        )


def stateful_name(call: ast.Call, context: Mapping[str, Any]) -> str:
    """Name the function of a call, if it remembers its data."""
    name = getattr(call.func, "id", "")
    return name * hasattr(context.get(name, FUNCTIONS.get(name)), "__is_stateful_transform__")


@dataclass(frozen=True)
class _Column:
    """The argument of a transform, on every part."""

    expression: Expression
    over_frames: Reduce
    context: Mapping[str, Any]

    def reduce(self, function: Callable[[Floats], Any], *combine: Any) -> Any:
        return self._reduce(lambda x, _: function(x), *combine)

    def _reduce(self, function: Callable[[Floats, Floats | None], Any], *combine: Any) -> Any:
        """Apply a function to the values and the volumes."""
        expression = self.expression
        context = self.context

        def apply(frame: Frame) -> Any:
            frame = frame.having(expression.columns)
            if not len(frame):
                return None
            x = np.asarray(expression.evaluate(frame, context), dtype=float)
            if x.ndim != 1:
                raise unlearnable(expression.text, "its argument must be one column")
            if not (finite := np.isfinite(x)).all():
                raise unlearnable(expression.text, f"it is undefined {where(frame.index, ~finite)}")
            return function(x, frame.volume)

        total = self.over_frames(apply, partial(_combined, *(combine or [iadd])))
        if total is None:
            raise unlearnable(expression.text, "it is missing in every row")
        return total

    def extremes(self) -> Floats:
        return self.reduce(lambda x: np.array([-x.min(), x.max()]), np.maximum) * [-1, 1]

    def counts(self, advice: str, by_volume: bool = False) -> pd.Series:
        """Count each distinct value, or add up its volume."""
        text = self.expression.text

        def count(x: Floats, volume: Floats | None) -> pd.Series:
            weights = volume if by_volume and volume is not None else 1.0
            return pd.Series(weights, range(len(x))).groupby(x).sum()

        def add(a: pd.Series, b: pd.Series) -> pd.Series:
            if len(total := a.add(b, fill_value=0)) > _MOST_DISTINCT:
                reason = f"it needs every distinct value, and there are over {_MOST_DISTINCT:,}"
                raise unlearnable(text, f"{reason}. {advice}")
            return total

        return self._reduce(count, add)

    def quantiles(self, shares: Floats, low: float, high: float) -> Floats:
        """Give NumPy's quantiles of the values from `low` to `high`."""
        below, n = self.reduce(lambda x: np.array([(x < low).sum(), (x <= high).sum()]))
        if n == below:
            raise ValueError("no value lies between the bounds")
        positions = below + shares * (n - below - 1)
        ranks = np.unique([np.floor(positions), np.ceil(positions)]).astype(int)
        return np.interp(positions, ranks, ranked(self.reduce, ranks))


def _combined(combine: Callable[[Any, Any], Any], first: Any, second: Any) -> Any:
    """Combine two parts' results. A part whose rows all lack the column has none."""
    if first is None or second is None:
        return second if first is None else first
    return combine(first, second)


def _scale(column: _Column, center: Any = True, scale: Any = True, ddof: float = 1) -> State:
    n, total = column.reduce(lambda x: np.array([len(x), x.sum()]))
    middle = total / n if center is True else center
    if scale is True:
        scale = np.sqrt(column.reduce(lambda x: np.square(x - middle).sum()) / (n - ddof))
    return {"ddof": ddof, "center": middle or None, "scale": None if scale is False else scale}


def _standardize(
    column: _Column, center: Any = True, rescale: Any = True, ddof: float = 0
) -> State:
    return _scale(column, center, rescale, ddof)


def _poly(column: _Column, degree: int = 1, raw: bool = False) -> State:
    """Give the three-term recurrence of the orthogonal polynomials, one degree in each pass."""
    centres: dict[int, float] = {}
    norms: dict[int, float] = {}

    def moments(x: Floats) -> Floats:
        before, now = np.zeros_like(x), np.ones_like(x)
        for k, centre in centres.items():
            before, now = now, (x - centre) * now - norms[k] / norms.get(k - 1, 1.0) * before
        return np.array([np.sum(now**2), np.sum(x * now**2)])

    for k in range(0 if raw else degree + 1):
        norms[k], moment = column.reduce(moments)
        centres[k] = moment / norms[k]
    return {"alpha": centres, "norms2": norms}


def _basis_spline(
    column: _Column, df: Any = None, knots: Any = None, degree: int = 3,
    include_intercept: bool = False, lower_bound: Any = None, upper_bound: Any = None,
    extrapolation: str = "raise",
) -> State:  # fmt: skip
    ends = column.extremes()
    state = State()
    if df and knots is None and (count := df - degree - include_intercept) > 0:
        low, high = ends
        if extrapolation != "extend":
            low = low if lower_bound is None else lower_bound
            high = high if upper_bound is None else upper_bound
        df = None
        knots = column.quantiles(np.linspace(0, 1, count + 2)[1:-1], low, high).tolist()
    bounds = lower_bound, upper_bound
    FUNCTIONS["bs"](
        ends, df, knots, degree, include_intercept, *bounds, extrapolation, _state=state
    )
    return state


def _cubic_spline(
    name: str, column: _Column, df: Any = None, *others: Any, **options: Any
) -> State:
    """Learn from the distinct values, which is all that the knots depend on."""
    centred = any(str(x) == "center" for x in (*others, *options.values()))
    state = State()
    advice = "Give knots=, or use bs()"
    counts = column.counts(advice) if df or centred else pd.Series(1, column.extremes())
    x = counts.index.to_numpy()
    FUNCTIONS[name](x, df, *others, **options, _state=state)
    if centred:
        mode = "clip" if options.get("extrapolation") == "clip" else "extend"
        free = FUNCTIONS[name](x, extrapolation=mode, _state=state | {"constraints": None})
        state["constraints"] = np.array([[np.average(b, weights=counts) for b in free.values()]])
    return state


def _cut(column: _Column, breaks: Any, **options: Any) -> State:
    if isinstance(breaks, int | np.integer):
        volumes = column.counts("Round it, or give the breaks", by_volume=True)
        return learn_bands(volumes, breaks, **options)
    edges = read_breaks(breaks)

    def witnesses(*columns: Floats) -> Floats:
        """Keep a value on each break and one between each two, where there is one."""
        x = np.concatenate(columns)
        places = np.searchsorted(edges, x) + np.searchsorted(edges, x, side="right")
        return x[np.unique(places, return_index=True)[1]]

    return learn_bands(pd.Series(1.0, column.reduce(witnesses, witnesses)), breaks, **options)


_LEARNERS: dict[str, Callable[..., State]] = {
    "center": partial(_scale, scale=False),
    "scale": _scale,
    "standardize": _standardize,
    "cut": _cut,
    "poly": _poly,
    "bs": _basis_spline,
    **{name: partial(_cubic_spline, name) for name in ("cr", "cs", "cc")},
}
