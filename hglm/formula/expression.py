"""One Python expression of a formula: the columns that it uses, and its evaluation."""

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from hglm.errors import DataError, FormulaError, HGLMError
from hglm.formula.frame import Frame, suggestion, where
from hglm.formula.labels import Labels

_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")
_BUILTINS = {f.__name__: f for f in (abs, float, int, len, list, max, min, pow, range, round, str)}


@dataclass(frozen=True)
class Categorical:
    """What C() returns: its arguments, which `factors` turns into a coding."""

    values: Any
    contrasts: Any = None
    levels: Any = field(default=None, kw_only=True)
    spans_intercept: bool = field(default=True, kw_only=True)


FUNCTIONS = {
    **_BUILTINS,
    **TRANSFORMS,
    "sqrt": np.sqrt,
    "exp10": lambda x: 10.0**x,
    "C": Categorical,
}


@dataclass(frozen=True)
class Expression:
    """An expression, with what its transforms have learnt.

    Attributes
    ----------
    text : str
        As the user wrote it.
    code : str
        The same with ``_0``, ``_1``, ... for its `columns`.
    state : dict
        The state of each stateful call, by its place in the code.
    """

    text: str
    code: str
    columns: tuple[str, ...]
    state: dict[int, dict[str, Any]] = field(default_factory=dict)

    @property
    def plain(self) -> bool:
        """Whether it is just a column."""
        return self.code == "_0"

    def evaluate(self, frame: Frame, context: Mapping[str, Any]) -> Any:
        """Evaluate on rows with no missing value. The first evaluation fills `state`."""
        if self.plain:
            return frame[self.columns[0]]
        if self.code == "C(_0)" and "C" not in context:
            return Categorical(frame[self.columns[0]])
        # Integers overflow silently, so they stay integers only as labels and as bits.
        whole = self.code.startswith("C(") or bool(re.search(r"[|&~]", self.code))
        names = {f"_{k}": _series(frame, name, whole) for k, name in enumerate(self.columns)}

        def call(place: int, function: Any, /, *arguments: Any, **keywords: Any) -> Any:
            if getattr(function, "__is_stateful_transform__", False):
                keywords["_state"] = self.state.setdefault(place, {})
            return function(*arguments, **keywords)

        scope = {"__builtins__": {}, **FUNCTIONS, **context, **names, "_call": call}
        try:
            with np.errstate(all="ignore"):
                return eval(_compiled(self.code), scope)
        except HGLMError:
            raise
        except Exception as error:
            raise DataError(
                f"{self.text} cannot be evaluated: {self._explain(error, frame)}"
            ) from error

    def _explain(self, error: Exception, frame: Frame) -> str:
        if "extend" in str(error) and "bound" in str(error):
            return (
                f"{', '.join(map(repr, self.columns))} goes beyond the range of the spline. Clip "
                "it, or fit with extrapolation='clip' or 'extend' inside the call."
            )
        texts = [name for name in self.columns if isinstance(frame[name], Labels)]
        hint = f" Note that {texts[0]!r} is not numeric." if texts else ""
        return f"{type(error).__name__}: {error}.{hint}"


def bind(text: str, frame: Frame, context: Mapping[str, Any], lookup: bool = False) -> Expression:
    """Find the columns that an expression uses. With `lookup` the text is one name."""
    if lookup or text in frame.names:
        frame.require(text)
        return Expression(text, "_0", (text,))
    binder = _Binder(frame, context)
    try:
        code = ast.unparse(binder.visit(syntax_tree(text)))
    except RecursionError:
        raise FormulaError(f"{text[:40]}... is nested too deeply.") from None
    return Expression(text.strip("`") if code == "_0" else text, code, tuple(binder.columns))


def syntax_tree(text: str) -> ast.Expression:
    """Parse an expression, with Q("name") for each name in backticks."""
    python = _QUOTED.sub(lambda found: found[1] or f" Q({found[2]!r}) ", text).strip()
    if python.startswith("{") and python.endswith("}"):
        python = python[1:-1]
    try:
        return ast.parse(f"({python}\n)", mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise FormulaError(
            f"{text!r:.200} is not a valid expression. A name with spaces or signs goes in "
            "backticks."
        ) from None


class _Binder(ast.NodeTransformer):
    """Replaces columns by numbered names. A column hides a function, except where it is called."""

    def __init__(self, frame: Frame, context: Mapping[str, Any]) -> None:
        self.frame, self.known = frame, {*FUNCTIONS, *context}
        self.columns: list[str] = []

    def _column(self, name: str) -> ast.Name:
        self.frame.require(name)
        if name not in self.columns:
            self.columns.append(name)
        return ast.Name(f"_{self.columns.index(name)}", ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self.frame.names or node.id not in self.known:
            try:
                return self._column(node.id)
            except FormulaError as error:
                raise FormulaError(f"{error} Constants of your own go in context=.") from None
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = ast.unparse(node)
        if name in self.frame.names:  # A name in R's style, such as veh.age.
            return self._column(name)
        return node if name.partition(".")[0] in ("np", "contr") else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(function := node.func, ast.Name):
            return self.generic_visit(node)
        if function.id == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))
        if function.id not in self.known:
            near = suggestion(function.id, sorted(self.known))
            near = {"factor": " Write C(x)."}.get(function.id, near if "?" in near else "")
            raise FormulaError(
                f"Unknown function {function.id!r}.{near} Functions of your own go in context=."
            )
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor):
            raise FormulaError(
                f"In {ast.unparse(node)}, ^ would be exclusive-or. For a power write **."
            )
        return self.generic_visit(node)


@lru_cache(maxsize=512)
def _compiled(code: str) -> CodeType:
    """Route every call through `_call`, so that each has a state of its own."""
    tree = ast.parse(code, mode="eval")
    for place, node in enumerate([n for n in ast.walk(tree) if isinstance(n, ast.Call)]):
        node.args, node.func = (
            [ast.Constant(place), node.func, *node.args],
            ast.Name("_call", ast.Load()),
        )
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


def _series(frame: Frame, name: str, whole: bool) -> pd.Series:
    values = frame[name]
    if isinstance(values, Labels):
        # C() keeps the order of the categories; other functions want plain labels.
        categories = pd.Categorical.from_codes(values.codes, values.levels)
        return pd.Series(categories if whole and len(values.codes) else values.levels[values.codes])
    if values.dtype.kind == "f" and (infinite := np.isinf(values)).any():
        raise DataError(f"{name!r} is infinite {where(frame.index, infinite)}.")
    if whole and values.dtype.kind != "f":
        return pd.Series(values if values.dtype == bool else values.astype(np.int64))
    return pd.Series(values, dtype=float)
