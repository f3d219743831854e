"""Plain arithmetic on columns, such as "days / 365", for options that name a column.

A saved model holds such text, so it is interpreted here, on floats, and never run as code.
"""

import ast
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from hglm._typing import Floats

_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}
_NODES = (ast.BinOp, ast.UnaryOp, ast.USub, ast.Name, ast.Load, *_OPERATORS)
_MOST_CHARACTERS = 200


def arithmetic_tree(text: str) -> ast.expr | None:
    """Parse a calculation of names and numbers by + − * /; None if the text is anything else."""
    if len(text) > _MOST_CHARACTERS:
        return None
    try:
        tree = ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, ValueError):
        return None
    for node in ast.walk(tree):
        is_number = isinstance(node, ast.Constant) and type(node.value) in (int, float)
        if not (is_number or isinstance(node, _NODES)):
            return None
    return tree if isinstance(tree, ast.BinOp) and names_in(tree) else None


def names_in(tree: ast.expr) -> list[str]:
    """List the columns of a calculation."""
    return [node.id for node in ast.walk(tree) if isinstance(node, ast.Name)]


def calculate(tree: ast.expr, column: Callable[[str], Floats]) -> Any:
    """Give its value."""
    if isinstance(tree, ast.Name):
        return column(tree.id)
    if isinstance(tree, ast.UnaryOp):
        return -calculate(tree.operand, column)
    if not isinstance(tree, ast.BinOp):
        return np.float64(ast.literal_eval(tree))
    with np.errstate(all="ignore"):
        return _OPERATORS[type(tree.op)](
            calculate(tree.left, column), calculate(tree.right, column)
        )
