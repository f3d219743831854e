"""Linear hypotheses about named coefficients."""

import ast
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from formulaic.utils.constraints import LinearConstraints

from hglm._typing import Floats
from hglm.errors import FormulaError, HGLMError
from hglm.formula.frame import suggestion

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_NAME_END = r"(?![\w.:(\[])"


def constraints(hypothesis: Any, names: Sequence[str]) -> tuple[Floats, Floats]:
    """Read R and r of R β = r, from text such as "a = b, c = 0", a matrix, or a pair (R, r)."""
    if isinstance(hypothesis, list) and all(isinstance(part, str) for part in hypothesis):
        hypothesis = ", ".join(hypothesis)
    if isinstance(hypothesis, str):
        hypothesis = {hypothesis: 0.0}
    try:
        if isinstance(hypothesis, Mapping):
            parts = [(_equations(text, names), value) for text, value in hypothesis.items()]
            matrix = np.vstack([rows[:, :-1] for rows, _ in parts])
            return matrix, np.concatenate([value - rows[:, -1] for rows, value in parts])
        if isinstance(hypothesis, pd.DataFrame):
            for name in hypothesis.columns:
                _place(name, names)
            hypothesis = hypothesis.reindex(columns=list(names), fill_value=0).to_numpy(float)
        found = LinearConstraints.from_spec(hypothesis, variable_names=list(names))
    except HGLMError:
        raise
    except (RuntimeError, SyntaxError, TypeError, ValueError) as error:
        reason = error.msg if isinstance(error, SyntaxError) else str(error).splitlines()[0]
        raise FormulaError(
            f"The hypothesis cannot be read: {reason.rstrip('.')}. Write it as in 'a = b, 2 * c = "
            "-1', with any unusual name in backticks."
        ) from None
    return np.asarray(found.constraint_matrix, float), np.asarray(found.constraint_values, float)


def _place(name: str, names: Sequence[str]) -> int:
    if name not in names:
        raise FormulaError(f"No coefficient is named {name!r}.{suggestion(str(name), list(names))}")
    return list(names).index(name)


def _equations(text: str, names: Sequence[str]) -> Floats:
    """Give a row for each equation: its left side less its right, with the constant last."""
    tree = ast.parse(_as_python(f"`{text}`" if text in names else text, names), mode="eval").body
    rows = []
    for equation in tree.elts if isinstance(tree, ast.Tuple) else [tree]:
        if isinstance(equation, ast.Compare):
            sides = [_linear(side, len(names)) for side in (equation.left, *equation.comparators)]
            rows += [left - right for left, right in pairwise(sides)]
        else:
            rows.append(_linear(equation, len(names)))
    if not rows or not np.isfinite(rows).all():
        raise ValueError("it needs an equation with finite numbers")
    return np.array(rows)


def _as_python(text: str, names: Sequence[str]) -> str:
    """Write the k-th coefficient as _k. A name may hold any sign, so the longest is tried first."""
    present = [name for name in names if name in text and not re.fullmatch(_NUMBER, name)]
    known = "|".join(map(re.escape, sorted(present, key=len, reverse=True))) or "(?!)"
    tokens = re.finditer(
        rf"`(?P<quoted>[^`]*)`|(?P<known>{known}){_NAME_END}|(?P<number>{_NUMBER}){_NAME_END}"
        r"|(?P<equals>==?)|(?P<sign>[-+*/(),])"
        r"|(?P<unknown>(?:[\w.:]|\[[^\]]*\]|\([^()]*\))+)|(?P<stray>\S)",
        text,
    )
    python = []
    for token in tokens:
        kind = str(token.lastgroup)
        if kind == "stray":
            raise ValueError(f"it has the sign {token[0]!r}")
        if kind == "number":
            python.append(
                token[0].lstrip("0") if re.fullmatch(r"0+[1-9]\d*", token[0]) else token[0]
            )
        elif kind in ("equals", "sign"):
            python.append("==" if kind == "equals" else token[0])
        else:
            python.append(f"_{_place(token[kind], names)}")
    return " ".join(python)


def _linear(node: ast.expr, size: int) -> Floats:
    """Give the multiple of each coefficient in an expression, and then its constant."""
    row = np.zeros(size + 1)
    match node:
        case ast.Name(id=name):
            row[int(name[1:])] = 1.0
            return row
        case ast.Constant(value=int() | float() as number):
            row[-1] = float(str(number))
            return row
        case ast.UnaryOp(op=sign, operand=operand):
            return _linear(operand, size) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(op=operator):
            left = _linear(node.left, size)
            right = _linear(node.right, size)
            if isinstance(operator, ast.Add | ast.Sub):
                return left + right if isinstance(operator, ast.Add) else left - right
            if isinstance(operator, ast.Mult) and not left[:-1].any():
                return left[-1] * right
            if isinstance(operator, ast.Mult) and not right[:-1].any():
                return left * right[-1]
            if isinstance(operator, ast.Div) and not right[:-1].any() and right[-1]:
                return left / right[-1]
    raise ValueError("it must be linear in the coefficients")
