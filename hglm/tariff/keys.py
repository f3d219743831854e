"""What a rating table reads from a row: the keys that find its entry, and numbers to scale it."""

import ast
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hglm._typing import Floats, Ints
from hglm.formula.arithmetic import arithmetic_tree, names_in
from hglm.formula.expression import Expression, calls
from hglm.formula.factors import Coding, FormulaFactor, read_labels
from hglm.formula.frame import Frame
from hglm.formula.labels import Labels
from hglm.formula.matrix import coded_column
from hglm.formula.rowwise import is_column

#: What a curve does outside its points. "unfitted" stays level, where the model itself does not.
BEYOND = ("level", "linear", "periodic", "unfitted")
_SCALINGS = ("center", "scale", "standardize")


def column(name: str, if_missing: Any = None) -> Expression:
    """Give the expression that is just a column."""
    return Expression(name, "_0", (name,), if_missing=if_missing)


def arithmetic(text: str) -> Expression:
    """Give the expression of an option such as `exposure`: a column, or arithmetic on some."""
    if (tree := arithmetic_tree(text)) is None:
        return column(text)
    names = tuple(dict.fromkeys(names_in(tree)))
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = f"_{names.index(node.id)}"
    return Expression(text, ast.unparse(tree), names, kinds=("numbers",) * len(names))


@dataclass(frozen=True)
class Key:
    """One axis of a table: labels to match, or the points of a curve to interpolate between.

    Attributes
    ----------
    beyond : str or None
        One of `BEYOND` for a curve, and None for labels.
    """

    expression: Expression
    beyond: str | None = None

    @property
    def is_curve(self) -> bool:
        """Whether it has points rather than labels."""
        return self.beyond is not None

    @property
    def own_column(self) -> str | None:
        """The column that holds the key itself, if one does."""
        code = self.expression.code
        return (
            self.expression.columns[0] if code == "_0" or code[:5] in ("C(_0)", "C(_0,") else None
        )

    @property
    def heading(self) -> str:
        """Its name for a reader."""
        return self.own_column or self.expression.text

    @property
    def bands(self) -> Mapping[str, Any] | None:
        """The state of the cut() that gives its labels, if one does."""
        code = self.expression.code.removeprefix("C(")
        states = (state for state in self.expression.state.values() if "edges" in state)
        return next(states, None) if code.startswith("cut(") else None

    @property
    def is_pooled(self) -> bool:
        """Whether it has one level, `OTHERS`, for all the labels that it does not list."""
        return self.expression.code.startswith("C(pool(")

    def read(self, frame: Frame, context: Mapping[str, Any]) -> Labels | Floats:
        """Give each row's label or number."""
        expression = self.expression
        if self.is_curve:
            return expression.numbers(frame, context)
        if expression.plain:
            return frame.labels(expression.columns[0]).filled(expression.if_missing)
        return read_labels(expression, frame, context)

    def bracket(self, points: Floats, x: Floats) -> tuple[Ints, Floats]:
        """Give the places of the two points around each number, and their weights."""
        if self.beyond == "periodic":
            x = points[0] + (x - points[0]) % (points[-1] - points[0])
        elif self.beyond != "linear":
            x = np.clip(x, points[0], points[-1])
        low = np.clip(np.searchsorted(points, x, side="right") - 1, 0, max(len(points) - 2, 0))
        high = np.minimum(low + 1, len(points) - 1)
        share = (x - points[low]) / np.where(high > low, points[high] - points[low], 1.0)
        return np.array([low, high]), np.array([1 - share, share])


@dataclass(frozen=True)
class Covariate:
    """A number for each row: the `place`-th column of a factor's full or `reduced` coding."""

    factor: FormulaFactor
    reduced: bool = False
    place: int = 0

    @classmethod
    def of(cls, expression: Expression) -> "Covariate":
        """Take an expression that gives one number."""
        return cls(FormulaFactor(expression, None, Coding((expression.text,), np.arange(1)), None))

    @property
    def coding(self) -> Coding:
        """The factor's columns."""
        return (self.reduced and self.factor.reduced) or self.factor.full

    @property
    def text(self) -> str:
        """It in words, with any constants that it has learnt."""
        return (
            spelt_out(self.factor.expression)
            if self.factor.is_slope
            else self.coding.names[self.place]
        )

    def read(self, frame: Frame, context: Mapping[str, Any]) -> Floats:
        """Give each row's number."""
        return 1.0 * coded_column(self.coding, self.factor.evaluate(frame, context), self.place)


def marks_missing(keys: Iterable[Key]) -> bool:
    """Tell whether these are the keys of a table such as ``missing(age)``."""
    return any(key.expression.marks_missing for key in keys)


def with_constants(expression: Expression) -> ast.expr:
    """Give the code's tree, with what center(), scale() and cut() have learnt written into it."""
    tree = ast.parse(expression.code, mode="eval")
    states = {call: expression.state.get(place) for place, call in enumerate(calls(tree))}

    class Writer(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.expr:
            self.generic_visit(node)
            name = getattr(node.func, "id", "")
            if not (state := states[node]) or not node.args:
                return node
            if name == "cut":
                learnt = np.asarray(state["edges"]).tolist(), state["right"], state["labels"]
                node.args[1:] = [ast.parse(repr(x), mode="eval").body for x in learnt]
                node.keywords = []
            if name not in _SCALINGS or any(np.size(x) > 1 for x in state.values()):
                return node
            value = node.args[0]
            for key, operator in (("center", ast.Sub()), ("scale", ast.Div())):
                if state[key] is not None:
                    value = ast.BinOp(value, operator, ast.Constant(np.asarray(state[key]).item()))
            return value

    return Writer().visit(tree).body


def spelt_out(expression: Expression) -> str:
    """Write an expression with its columns' names, and the constants of center() and scale()."""
    if not any(f"{name}(" in expression.code for name in _SCALINGS):
        return expression.text
    tree = with_constants(expression)
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and is_column(node):
            node.id = expression.columns[int(node.id[1:])]
        elif isinstance(node, ast.Constant) and isinstance(node.value, float):
            node.value = float(f"{node.value:.8g}")
    return ast.unparse(tree)


def same(first: Expression, second: Expression) -> bool:
    """Tell whether two expressions give the same values."""
    written_alike = (first.code, first.columns) == (second.code, second.columns)
    learnt_alike = (_learnt(first), first.if_missing) == (_learnt(second), second.if_missing)
    return written_alike and learnt_alike


def _learnt(expression: Expression) -> list[str]:
    states = expression.state.values()
    return [repr(np.asarray(x, dtype=object).tolist()) for state in states for x in state.values()]
