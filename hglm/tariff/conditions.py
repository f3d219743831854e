"""A condition for who is covered, written as for pandas' `query`, as an expression."""

import ast
import re
from functools import reduce

from hglm.errors import DataError, FormulaError, ModelError
from hglm.formula.expression import Expression, kind_of, syntax_tree
from hglm.formula.frame import Frame

_LOGIC = {"&": " and ", "|": " or ", "~": " not "}
_QUOTED_OR_LOGIC = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`|[&|~]""")
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow)


def read_condition(text: str) -> Expression:
    """Read comparisons of columns and constants, joined by and, or and not."""
    if not (isinstance(text, str) and text.strip()):
        raise ModelError(
            f"when takes a condition as text, such as 'theft_premium > 0', not {text!r:.60}."
        )
    # As in pandas, & and | bind less tightly than a comparison.
    words = _QUOTED_OR_LOGIC.sub(lambda found: _LOGIC.get(found[0], found[0]), text)
    reader = _Reader(text)
    code = ast.unparse(reader.condition(syntax_tree(words).body))
    if not reader.kinds:
        raise FormulaError(f"The condition {text!r} names no column.")
    return Expression(text.strip(), code, tuple(reader.kinds), kinds=tuple(reader.kinds.values()))


def check_columns(condition: Expression, frame: Frame) -> None:
    """Refuse a column that holds other things than the condition compares it with."""
    for name, kind in zip(condition.columns, condition.kinds, strict=False):
        found = kind_of(frame[name])
        if found != kind and not frame.lacking([name]).all():
            raise DataError(
                f"The condition {condition.text!r} takes {name!r} as {kind}, but it holds {found}. "
                "Convert it, or add a column that is true for the rows with the cover."
            )


def both(first: Expression | None, second: Expression | None) -> Expression | None:
    """Give the condition that holds where two do. None stands for one that always holds."""
    if first is None or second is None or first == second:
        return first or second
    return read_condition(f"({first.text}) and ({second.text})")


class _Reader:
    """Rewrites a condition for whole columns, and notes whether each holds text or numbers."""

    def __init__(self, text: str) -> None:
        self.kinds: dict[str, str] = {}
        self._text = text

    def condition(self, node: ast.expr) -> ast.expr:
        if isinstance(node, ast.BoolOp):
            operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
            return _joined(operator, [self.condition(value) for value in node.values])
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            return ast.UnaryOp(ast.Invert(), self.condition(node.operand))
        if isinstance(node, ast.Compare):
            links = zip([node.left, *node.comparators], node.ops, node.comparators, strict=False)
            return _joined(ast.BitAnd(), [self._comparison(*link) for link in links])
        return self._comparison(node, ast.NotEq(), ast.Constant(0))

    def _comparison(self, left: ast.expr, operator: ast.cmpop, right: ast.expr) -> ast.expr:
        if isinstance(operator, ast.In | ast.NotIn):
            among = self._among(left, right)
            return among if isinstance(operator, ast.In) else ast.UnaryOp(ast.Invert(), among)
        if isinstance(operator, ast.Is | ast.IsNot):
            raise self._refusal("is")
        kind = _kind([left, right])
        return ast.Compare(self._value(left, kind), [operator], [self._value(right, kind)])

    def _among(self, column: ast.expr, values: ast.expr) -> ast.expr:
        items = getattr(values, "elts", None)
        if not items or any(isinstance(x, ast.Name) for item in items for x in ast.walk(item)):
            raise self._refusal(f"in {ast.unparse(values)}")
        kind = _kind(items)
        listed = ast.List([self._value(item, kind) for item in items], ast.Load())
        return ast.Call(ast.Attribute(self._value(column, kind), "isin", ast.Load()), [listed], [])

    def _value(self, node: ast.expr, kind: str) -> ast.expr:
        if name := _column_name(node):
            if self.kinds.setdefault(name, kind) != kind:
                raise FormulaError(f"{self._text!r} takes {name!r} as both text and a number.")
            return ast.Name(f"_{list(self.kinds).index(name)}", ast.Load())
        if isinstance(node, ast.Constant) and isinstance(node.value, str | int | float):
            return node
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            return ast.UnaryOp(node.op, self._value(node.operand, "numbers"))
        if isinstance(node, ast.BinOp) and isinstance(node.op, _ARITHMETIC):
            left, right = (self._value(side, "numbers") for side in (node.left, node.right))
            return ast.BinOp(left, node.op, right)
        raise self._refusal(ast.unparse(node))

    def _refusal(self, part: str) -> FormulaError:
        return FormulaError(
            f"The condition {self._text!r} cannot use {part!r}. It may compare columns, arithmetic "
            "on them and constants, test for a value in a list, and join those by and, or and not."
        )


def _joined(operator: ast.operator, conditions: list[ast.expr]) -> ast.expr:
    return reduce(lambda left, right: ast.BinOp(left, operator, right), conditions)


def _kind(nodes: list[ast.expr]) -> str:
    has_text = any(isinstance(x, ast.Constant) and isinstance(x.value, str) for x in nodes)
    return "text" if has_text else "numbers"


def _column_name(node: ast.expr) -> str | None:
    """Read a plain name, one in R's style such as veh.age, or one that was in backticks."""
    if isinstance(node, ast.Call):
        is_quoted = getattr(node.func, "id", "") == "Q" and len(node.args) == 1
        return getattr(node.args[0], "value", None) if is_quoted else None
    is_name = all(isinstance(x, ast.Name | ast.Attribute | ast.Load) for x in ast.walk(node))
    return ast.unparse(node) if is_name else None
