"""Undoing a function on the left side of a formula, such as log(y), for marginal means."""

import ast
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hglm._typing import Floats
from hglm.formula import DesignSpec

_INVERSES: dict[str, Callable[[Floats], Floats]] = {
    "log": np.exp,
    "log2": np.exp2,
    "log10": lambda x: 10.0**x,
    "log1p": np.expm1,
    "sqrt": lambda x: np.maximum(x, 0.0) ** 2,
}
_BASES = {"log": math.e, "log2": 2.0, "log10": 10.0}


class BackTransform(NamedTuple):
    """For a response f(y + shift), the name of f and the shift."""

    name: str
    shift: float

    def __call__(self, values: Floats) -> Floats:
        """Give y."""
        return _INVERSES[self.name](values) - self.shift

    @property
    def base(self) -> float | None:
        """That of a logarithm whose differences are ratios of y; None for another function."""
        return None if self.shift else _BASES.get(self.name)


def back_transform(spec: DesignSpec) -> BackTransform | None:
    """Read the left side, if it is one of the functions above."""
    if len(spec.sources.response) != 1:
        return None
    call = ast.parse(spec.sources.response[0].code, mode="eval").body
    if not isinstance(call, ast.Call) or len(call.args) != 1:
        return None
    written = ast.unparse(call.func)
    name = written.removeprefix("np.")
    if name not in _INVERSES or written in spec.context:
        return None
    return BackTransform(name, _shift(call.args[0]))


def _shift(node: ast.expr) -> float:
    match node:
        case ast.BinOp(_, ast.Add(), ast.Constant(int(shift) | float(shift))):
            return shift
        case ast.BinOp(ast.Constant(int(shift) | float(shift)), ast.Add(), _):
            return shift
        case ast.BinOp(_, ast.Sub(), ast.Constant(int(shift) | float(shift))):
            return -shift
    return 0.0
