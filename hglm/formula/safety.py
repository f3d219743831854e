"""The expressions that a saved model may hold: arithmetic, and a fixed list of functions."""

import ast
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

from hglm.errors import FormulaError
from hglm.formula.design import DesignSpec
from hglm.formula.expression import Expression
from hglm.formula.matrix import MatrixSpec
from hglm.formula.parse import MOST_CHARACTERS

FUNCTIONS = {
    "C", "Diff", "Helmert", "I", "Poly", "Sum", "Treatment", "abs", "bs", "cc", "center", "cr",
    "cs", "cut", "exp", "exp10", "exp2", "float", "int", "log", "log10", "log2", "poly", "pool",
    "round", "scale", "sqrt", "standardize", "str",
}  # fmt: skip
_NUMPY = {
    "abs", "absolute", "arctan", "ceil", "clip", "cos", "digitize", "e", "exp", "expm1", "floor",
    "floor_divide", "inf", "isin", "log", "log10", "log1p", "log2", "logical_and", "logical_not",
    "logical_or", "maximum", "minimum", "mod", "pi", "power", "rint", "round", "sign", "sin",
    "sqrt", "square", "tan", "tanh", "where",
}  # fmt: skip
MODULES = {"np": _NUMPY, "contr": {"SAS", "custom", "diff", "helmert", "poly", "sum", "treatment"}}
METHODS = {
    "abs", "astype", "between", "clip", "endswith", "isin", "lower", "map", "max", "mean", "min",
    "round", "startswith", "std", "str", "strip", "upper",
}  # fmt: skip
_NODES = (
    ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Call, ast.Attribute, ast.Name,
    ast.Constant, ast.List, ast.Tuple, ast.Dict, ast.Subscript, ast.Slice, ast.keyword, ast.Load,
    ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr,
    ast.unaryop, ast.cmpop,
)  # fmt: skip


def expressions(spec: DesignSpec) -> Iterator[Expression]:
    """List every expression that the specification can evaluate."""
    yield from (*spec.sources.response, *spec.sources.offsets)
    for matrix in _matrices(spec):
        yield from (factor.expression for factor in matrix.factors)


def whole_context(spec: DesignSpec) -> dict[str, Any]:
    """Gather the user's names from every part of the specification."""
    inner = {k: x for matrix in _matrices(spec) for k, x in matrix.context.items()}
    return inner | dict(spec.context)


def with_context(spec: DesignSpec, own: Mapping[str, Any], inner: Mapping[str, Any]) -> DesignSpec:
    """Give the specification one context, and all its matrices another."""
    groups = tuple(
        replace(g, matrices=tuple(replace(m, context=inner) for m in g.matrices))
        for g in spec.groups
    )
    auxiliary = {name: replace(m, context=inner) for name, m in spec.auxiliary.items()}
    return replace(
        spec,
        context=own,
        fixed=replace(spec.fixed, context=inner),
        groups=groups,
        auxiliary=auxiliary,
        second=spec.second and with_context(spec.second, own, inner),
    )


def _matrices(spec: DesignSpec) -> list[MatrixSpec]:
    return [m for own in spec.predictors for m in (*own.matrices, *own.auxiliary.values())]


def allowed_tree(expression: Expression, context: Collection[str]) -> ast.Expression:
    """Parse an expression's code, and refuse it unless all that it names is on the lists."""
    if len(expression.code) > MOST_CHARACTERS:
        raise FormulaError("An expression is too long.")
    try:
        tree = ast.parse(expression.code, mode="eval")
        # Some faults, such as a repeated keyword, show only now. Nothing is run.
        compile(tree, "<formula>", "eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise FormulaError(f"{expression.code!r:.100} is not a valid expression.") from None
    columns = {f"_{k}" for k in range(len(expression.columns))}
    for node in ast.walk(tree):
        if not _allowed(node, columns, context):
            raise refusal(expression, f"{ast.unparse(node) or type(node).__name__!r:.60}")
    return tree


def refusal(expression: Expression, part: str) -> FormulaError:
    """Make the error for a part of an expression that cannot be saved or loaded."""
    return FormulaError(
        f"{expression.text!r:.100} uses {part}, which a saved model may not run. Make it a column "
        "of the data, or a function in context=."
    )


def _allowed(node: ast.AST, columns: Collection[str], context: Collection[str]) -> bool:
    if isinstance(node, ast.Name):
        if node.id.startswith("_"):
            return node.id in columns
        return node.id in context or node.id in FUNCTIONS or node.id in MODULES
    if isinstance(node, ast.Attribute):
        module = node.value.id if isinstance(node.value, ast.Name) else ""
        return node.attr in MODULES.get(module, METHODS)
    if isinstance(node, ast.keyword):
        return node.arg is not None and not node.arg.startswith("_")
    return isinstance(node, _NODES)
