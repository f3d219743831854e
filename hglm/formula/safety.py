"""The expressions that a saved model may hold: arithmetic, and a fixed list of functions."""

import ast
import re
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
    "cs", "exp", "exp10", "exp2", "float", "int", "log", "log10", "log2", "poly", "round", "scale",
    "sqrt", "standardize", "str",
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
_LARGEST_CONSTANT_POWER = 64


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
    )


def _matrices(spec: DesignSpec) -> list[MatrixSpec]:
    return [spec.fixed, *spec.auxiliary.values(), *(m for g in spec.groups for m in g.matrices)]


def context_names(spec: DesignSpec, context: Collection[str]) -> list[str]:
    """Check every expression against the lists, and give the names of `context` that are used."""
    used: dict[str, None] = {}
    for expression in expressions(spec):
        if len(expression.code) > MOST_CHARACTERS:
            raise FormulaError("An expression is too long.")
        for node in ast.walk(ast.parse(expression.code, mode="eval")):
            if not _allowed(node, context):
                raise FormulaError(
                    f"{expression.text!r:.100} uses "
                    f"{ast.unparse(node) or type(node).__name__!r:.60}, which a saved model may "
                    "not run. Make it a column of the data, or a function in context=."
                )
            if isinstance(node, ast.Name) and node.id in context:
                used[node.id] = None
    return list(used)


def _allowed(node: ast.AST, context: Collection[str]) -> bool:
    if isinstance(node, ast.Name):
        own = node.id in context and not node.id.startswith("_")
        return (
            own
            or node.id in FUNCTIONS
            or node.id in MODULES
            or bool(re.fullmatch(r"_\d+", node.id))
        )
    if isinstance(node, ast.Attribute):
        module = node.value.id if isinstance(node.value, ast.Name) else ""
        return node.attr in MODULES.get(module, METHODS)
    if isinstance(node, ast.keyword):
        return node.arg is not None and not node.arg.startswith("_")
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow) and _constant(node):
        # Python's whole numbers have no limit, so a tower of them would never end.
        simple = not any(
            isinstance(x, ast.Pow) for side in (node.left, node.right) for x in ast.walk(side)
        )
        exponent = node.right.operand if isinstance(node.right, ast.UnaryOp) else node.right
        value = getattr(exponent, "value", None)
        return simple and isinstance(value, int | float) and value <= _LARGEST_CONSTANT_POWER
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
        sides = (node.left, node.right)
        return not any(
            isinstance(x, ast.List | ast.Tuple) or isinstance(getattr(x, "value", 0), str | bytes)
            for x in sides
        )
    return isinstance(node, _NODES)


def _constant(node: ast.AST) -> bool:
    return not any(isinstance(x, ast.Name) and x.id.startswith("_") for x in ast.walk(node))
