"""A rate as a formula in another language. SQL and spreadsheets each fill in their own syntax."""

import ast
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from hglm._typing import Floats
from hglm.formula.expression import Expression
from hglm.formula.labels import composed
from hglm.formula.pooling import pooled_names
from hglm.formula.rowwise import is_column
from hglm.tariff.keys import Covariate, Key, with_constants
from hglm.tariff.table import RatingTable

_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*"}
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
# NumPy's functions of numbers, by their names in both languages.
_FUNCTIONS = {
    **{name: name.upper() for name in ("abs", "cos", "exp", "power", "sin", "sqrt", "tan")},
    "absolute": "ABS",
    "arctan": "ATAN",
    "log": "LN",
}
_BASES = {"log2": 2, "log10": 10}


class Untranslatable(Exception):
    """A part of an expression has no counterpart. Its argument names that part."""


class Condition(str):
    """A formula that is true or false, where a plain one is a number or a text."""


class Formulas(ABC):
    """The syntax of a language."""

    def __init__(self, context: Mapping[str, Any]) -> None:
        self.context = context

    @abstractmethod
    def column(self, name: str) -> str:
        """Refer to a column of the data."""

    @abstractmethod
    def text(self, value: str) -> str:
        """Write a text."""

    @abstractmethod
    def choice(self, cases: Sequence[tuple[str, str]], otherwise: str | None) -> str:
        """Give the value of the first condition that holds; with None for `otherwise`, no value."""

    @abstractmethod
    def connect(self, word: str, conditions: Sequence[str]) -> Condition:
        """Join conditions by AND or OR."""

    @abstractmethod
    def equal(self, first: str, second: str) -> Condition:
        """Compare two numbers, or two texts with their case."""

    @abstractmethod
    def floor(self, x: str) -> str:
        """Round down."""

    def among(self, x: str, values: Sequence[Any]) -> Condition:
        """Tell whether x is one of some labels or numbers, of which there is at least one."""
        return self.connect("OR", [self.equal(x, self.constant(value)) for value in values])

    def negated(self, condition: str) -> Condition:
        """Give the opposite of a condition."""
        return Condition(f"(NOT({condition}))")

    def is_missing(self, name: str) -> Condition:
        """Tell whether a row lacks a column of the data."""
        return self.equal(self.column(name), self.text(""))

    def numeral(self, value: float) -> str:
        """Write a number."""
        return repr(value)

    def constant(self, value: Any) -> str:
        """Write a label or a number."""
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, bool):
            return Condition(str(value).upper())
        if not isinstance(value, int | float):
            return self.text(composed(str(value)))
        if not math.isfinite(value):
            raise Untranslatable(value)
        return f"({self.numeral(value)})" if value < 0 else self.numeral(value)

    def number(self, formula: str) -> str:
        """Count a condition as one or zero."""
        if isinstance(formula, Condition):
            return self.complete_choice([(formula, "1")], "0")
        return formula

    def label(self, formula: str) -> str:
        """Read a column that does not hold numbers."""
        return formula

    def complete_choice(self, cases: Sequence[tuple[str, str]], otherwise: str) -> str:
        """Choose as `choice` does, where `otherwise` is for a last condition that is false."""
        return self.choice(cases, otherwise)

    def function(self, name: str, *arguments: str) -> str:
        """Call a function of numbers."""
        return f"{name}({', '.join(arguments)})"

    def clip(self, x: str, low: str | None, high: str | None) -> str:
        """Keep a number within limits."""
        limits = zip((low, high), "<>", strict=True)
        return self.choice([(f"{x} {sign} {end}", end) for end, sign in limits if end], x)

    def remainder(self, x: str, divisor: str) -> str:
        """Give Python's x % divisor."""
        return f"({x} - {divisor} * {self.floor(self.quotient(x, divisor))})"

    def quotient(self, x: str, divisor: str) -> str:
        """Divide. Without the factor of one, SQL would divide whole numbers as such."""
        return f"({self.numeral(1.0)} * {x} / {divisor})"

    def expression(self, expression: Expression) -> str:
        """Translate an expression of a formula."""
        formula = self.where_present(expression)
        if expression.if_missing is None:
            return formula
        if not isinstance(expression.if_missing, str):
            formula = self.number(formula)
        fallback = self.constant(expression.if_missing)
        return self.choice([(self.lacks_any(expression.columns), fallback)], formula)

    def lacks_any(self, names: Sequence[str]) -> Condition:
        """Tell whether a row lacks any of some columns, of which there is at least one."""
        return self.connect("OR", [self.is_missing(name) for name in names])

    def where_present(self, expression: Expression) -> str:
        """Translate an expression for the rows that have all its columns."""
        if not expression.rowwise:
            raise Untranslatable(expression.text)
        return _Translator(self, expression).visit(with_constants(expression))

    def covariate(self, covariate: Covariate) -> str:
        """Translate one column of a factor's coding."""
        factor = covariate.factor
        if factor.is_slope:
            return self.number(self.expression(factor.expression))
        if factor.levels is None:
            raise Untranslatable(covariate.text)
        coding = covariate.coding
        codes = (
            coding.picks == covariate.place
            if coding.matrix is None
            else coding.matrix[:, covariate.place]
        )
        tests = self.is_each(factor.expression, list(factor.levels))
        values = map(self.constant, np.asarray(codes, dtype=float))
        return self.choice(list(zip(tests, values, strict=True)), None)

    def is_each(self, expression: Expression, levels: Sequence[Any]) -> list[Condition]:
        """Tell for each of its levels whether an expression has that level."""
        value = self.expression(expression)
        return [self.equal(value, self.constant(level)) for level in levels]

    def wrapped(self, key: Key, points: Floats) -> str:
        """Give a curve's number, and bring it within its points if the curve is periodic."""
        x = self.number(self.expression(key.expression))
        if key.beyond != "periodic" or len(points) == 1:
            return x
        first, last = (self.constant(float(end)) for end in points[[0, -1]])
        return f"({first} + {self.remainder(f'({x} - {first})', f'({last} - {first})')})"

    def scaled(self, table: RatingTable, entry: str) -> str:
        """Raise a table's entry to the power of its covariates, or multiply it by them."""
        if not table.covariates:
            return entry
        power = " * ".join(self.covariate(covariate) for covariate in table.covariates)
        if table.role == "offset" and table.multiplicative:
            return f"EXP({power})"
        return f"POWER({entry}, {power})" if table.multiplicative else f"({entry} * {power})"


class Dialect(Formulas):
    """A language that looks up one cell of a table at a time."""

    @abstractmethod
    def bracket(self, table: RatingTable, k: int, x: str) -> tuple[str, str]:
        """Give the two points of a table's k-th key around x, or else the nearest two."""

    @abstractmethod
    def entry(self, table: RatingTable, keys: Sequence[str]) -> str:
        """Look a cell up."""

    def step(self, name: str, formula: str) -> str:
        """Refer to an intermediate result."""
        return formula

    def factor(self, table: RatingTable) -> str:
        """Give a table's factor or amount, as `RatingTable.apply` computes it."""
        axes = [self._corners(table, k) for k in range(len(table.keys))]
        if not axes:
            entry = self.entry(table, [])
        elif all(len(axis) == 1 for axis in axes):
            entry = self.entry(table, [axis[0][0] for axis in axes])
        else:
            terms = []
            for corner in product(*axes):
                found = self.entry(table, [key for key, _ in corner])
                weights = [weight for _, weight in corner if weight]
                terms.append(
                    " * ".join([*weights, f"LN({found})" if table.multiplicative else found])
                )
            entry = f"{'EXP' * table.multiplicative}({' + '.join(terms)})"
        return self.scaled(table, entry)

    def _corners(self, table: RatingTable, k: int) -> list[tuple[str, str]]:
        """Give the labels or points of a key that a row takes from, each with any weight."""
        key = table.keys[k]
        if not key.is_curve:
            x = self.expression(key.expression)
            return [(self.step(key.heading, x) if key.own_column is None else x, "")]
        points = table.layer(k).to_numpy(float)
        x = self.wrapped(key, points)
        first, last = (self.constant(float(end)) for end in points[[0, -1]])
        if len(points) == 1:
            return [(first, "")]
        if key.beyond not in ("linear", "periodic"):
            x = self.clip(x, first, last)
        x = self.step(f"{key.heading}, as looked up", x)
        low, high = self.bracket(table, k, x)
        share = self.step(f"{key.heading}, share of the way", f"(({x} - {low}) / ({high} - {low}))")
        return [(low, f"(1 - {share})"), (high, share)]


class _Translator(ast.NodeVisitor):
    def __init__(self, dialect: Formulas, expression: Expression) -> None:
        self._dialect = dialect
        self._expression = expression

    def generic_visit(self, node: ast.AST) -> str:
        raise Untranslatable(self._expression.text)

    def _value(self, node: ast.expr) -> Any:
        """Give a constant: a literal, or one of the user's."""
        if isinstance(node, ast.Name) and node.id in self._dialect.context:
            return self._dialect.context[node.id]
        try:
            return ast.literal_eval(node)
        except ValueError:
            return self.generic_visit(node)

    def _number(self, node: ast.expr) -> str:
        return self._dialect.number(self.visit(node))

    def _label_or_number(self, node: ast.expr) -> str:
        if self._column_name(node) and self._kind(node) != "numbers":
            return self._dialect.label(self.visit(node))
        return self._number(node)

    def _logical(self, node: ast.expr) -> str:
        """Translate an operand of &, | or ~. A column must be true or false, or one or zero."""
        if isinstance(node, ast.Constant) and isinstance(node.value, bool):
            return Condition(f"(1 = {int(node.value)})")
        if not self._column_name(node) or self._kind(node) != "numbers":
            return self.visit(node)
        x = f"(1 * {self._number(node)})"  # A spreadsheet's TRUE is not equal to its 1.
        truth = self._dialect.choice([(f"{x} = 1", "1"), (f"{x} = 0", "0")], None)
        return Condition(f"({truth} = 1)")

    def _column_name(self, node: ast.expr) -> str | None:
        return self._expression.columns[int(ast.unparse(node)[1:])] if is_column(node) else None

    def _among(self, x: str, values: Any) -> Condition:
        listed = list(values)
        return self._dialect.among(x, listed) if listed else Condition("(1 = 0)")

    def visit_Constant(self, node: ast.Constant) -> str:
        return self._dialect.constant(node.value)

    def visit_Name(self, node: ast.Name) -> str:
        if name := self._column_name(node):
            return self._dialect.column(name)
        value = self._value(node)
        if not isinstance(value, str | int | float | np.generic):
            return self.generic_visit(node)
        return self._dialect.constant(value)

    def visit_Attribute(self, node: ast.Attribute) -> str:
        known = {"np.pi": np.pi, "np.e": np.e}.get(ast.unparse(node))
        return self._dialect.constant(known) if known else self.generic_visit(node)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> str:
        is_logic = isinstance(node.op, ast.Invert | ast.Not)
        operand = self._logical(node.operand) if is_logic else self.visit(node.operand)
        if isinstance(operand, Condition) != is_logic:
            return self.generic_visit(node)
        if is_logic:
            return self._dialect.negated(operand)
        operand = self._dialect.number(operand)
        return f"(-{operand})" if isinstance(node.op, ast.USub) else operand

    def visit_BinOp(self, node: ast.BinOp) -> str:
        dialect = self._dialect
        read = self._logical if isinstance(node.op, ast.BitAnd | ast.BitOr) else self.visit
        operands = read(node.left), read(node.right)
        if all(isinstance(x, Condition) for x in operands):  # As NumPy adds and multiplies them.
            if isinstance(node.op, ast.BitOr | ast.Add):
                return dialect.connect("OR", operands)
            if isinstance(node.op, ast.BitAnd | ast.Mult):
                return dialect.connect("AND", operands)
        if "text" in (self._kind(node.left), self._kind(node.right)):
            return self.generic_visit(node)
        left, right = map(dialect.number, operands)
        if type(node.op) in _OPERATORS:
            return f"({left} {_OPERATORS[type(node.op)]} {right})"
        forms = {
            ast.Div: dialect.quotient(left, right),
            ast.FloorDiv: dialect.floor(dialect.quotient(left, right)),
            ast.Mod: dialect.remainder(left, right),
            ast.Pow: dialect.function("POWER", left, right),
        }
        return forms.get(type(node.op)) or self.generic_visit(node)

    def _kind(self, node: ast.expr) -> str:
        if name := self._column_name(node):
            return dict(zip(self._expression.columns, self._expression.kinds, strict=False))[name]
        return "text" if isinstance(getattr(node, "value", None), str) else "numbers"

    def visit_Compare(self, node: ast.Compare) -> str:
        (operator, *others), left, right = node.ops, node.left, node.comparators[0]
        if others:
            return self.generic_visit(node)
        if isinstance(operator, ast.Eq | ast.NotEq):
            are_columns = self._column_name(left) and self._column_name(right)
            read = self._label_or_number if are_columns else self.visit
            equal = self._dialect.equal(read(left), read(right))
            return equal if isinstance(operator, ast.Eq) else self._dialect.negated(equal)
        sign = _COMPARISONS.get(type(operator))
        if sign and (order := self._expression.orders.get(self._column_name(left) or "")):
            place = order.index(self._value(right))
            beyond = order[:place] if "<" in sign else order[place + 1 :]
            return self._among(self.visit(left), beyond + [order[place]] * ("=" in sign))
        if not sign or {self._kind(left), self._kind(right)} != {"numbers"}:
            return self.generic_visit(node)
        return Condition(f"({self._number(left)} {sign} {self._number(right)})")

    def visit_Call(self, node: ast.Call) -> str:
        function = node.func
        arguments = list(node.args)
        if isinstance(function, ast.Attribute) and ast.unparse(function.value) != "np":
            arguments.insert(0, function.value)
        name = getattr(function, "attr", None) or getattr(function, "id", "")
        own = isinstance(function, ast.Name) and name in self._dialect.context
        if name == "C" and not own:
            return self.visit(arguments[0])
        if name == "clip" and not own:
            return self._clip(node, arguments)
        found = None if own or node.keywords else self._call(name, arguments)
        return found or self.generic_visit(node)

    def _clip(self, node: ast.Call, arguments: list[ast.expr]) -> str:
        given = dict(zip(("x", "lower", "upper"), arguments, strict=False))
        given |= {str(keyword.arg): keyword.value for keyword in node.keywords}
        if given.keys() - {"x", "lower", "upper"}:
            return self.generic_visit(node)
        ends = (given.get(end) for end in ("lower", "upper"))
        low, high = (self._number(x) if x and ast.unparse(x) != "None" else None for x in ends)
        return self._dialect.clip(self._number(given["x"]), low, high)

    def _call(self, name: str, arguments: list[ast.expr]) -> str | None:
        dialect = self._dialect
        first, *rest = arguments
        if name in _FUNCTIONS:
            return dialect.function(_FUNCTIONS[name], *map(self._number, arguments))
        if name in _BASES:
            logarithm = dialect.function("LN", self._number(first))
            return f"({logarithm} / {dialect.constant(math.log(_BASES[name]))})"
        if name == "log1p":
            return dialect.function("LN", f"(1 + {self._number(first)})")
        if name == "expm1":
            return f"({dialect.function('EXP', self._number(first))} - 1)"
        if name == "square":
            return dialect.function("POWER", self._number(first), dialect.constant(2))
        if name == "I":
            return self.visit(first)
        if name == "floor":
            return dialect.floor(self._number(first))
        if name == "ceil":
            return f"(-{dialect.floor(f'-{self._number(first)}')})"
        if name == "astype" and ast.unparse(rest[0]) == "float":
            return self._number(first)
        if name in ("minimum", "maximum"):
            x, limit = map(self._number, arguments)
            return (
                dialect.clip(x, None, limit) if name == "minimum" else dialect.clip(x, limit, None)
            )
        if name == "where":
            if not isinstance(test := self.visit(first), Condition):
                test = Condition(f"(ABS({dialect.number(test)}) > 0)")
            yes, no = map(self._label_or_number, rest)
            return dialect.complete_choice([(test, yes)], no)
        if name == "isin":
            return self._among(self.visit(first), self._value(rest[0]))
        if name == "between" and len(rest) == 2:
            x, low, high = map(self._number, arguments)
            return dialect.connect("AND", [f"{x} >= {low}", f"{x} <= {high}"])
        if name == "map" and hasattr(mapping := self._value(rest[0]), "items"):
            x = self.visit(first)
            pairs = (map(dialect.constant, pair) for pair in mapping.items())
            return dialect.choice([(dialect.equal(x, key), value) for key, value in pairs], None)
        if name == "pool":
            x, levels = self.visit(first), self._value(rest[0])
            *names, others = map(dialect.constant, pooled_names(levels))
            tests = (dialect.equal(x, dialect.constant(level)) for level in levels)
            return dialect.complete_choice(list(zip(tests, names, strict=True)), others)
        if name == "cut":
            edges, right, labels = map(self._value, rest)
            return self._bands(first, edges, right, labels)
        if (
            name == "digitize"
            and len(rest) == 1
            and (np.diff(edges := self._value(rest[0])) > 0).all()
        ):
            return self._bands(first, edges, False, range(len(edges) + 1))
        return None

    def _bands(self, node: ast.expr, edges: Any, right: bool, labels: Any) -> str:
        x = self._number(node)
        *lower, top = map(self._dialect.constant, labels)
        tests = (f"{x} {'<=' if right else '<'} {self._dialect.constant(edge)}" for edge in edges)
        return self._dialect.complete_choice(list(zip(tests, lower, strict=True)), top)
