"""One Python expression of a formula: the columns that it uses, and its evaluation."""

import ast
import inspect
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from pandas.api.types import is_numeric_dtype

from hglm._typing import Floats
from hglm.errors import DataError, FormulaError, HGLMError
from hglm.families import nearest
from hglm.formula import r_names
from hglm.formula.bands import cut
from hglm.formula.frame import Frame, as_numbers, convert, where
from hglm.formula.labels import Labels, composed, listed
from hglm.formula.pooling import pool
from hglm.formula.rowwise import is_column

# A basis is dense, so a slip such as df=10000 would exhaust the memory.
MOST_BASIS = 500
#: The label of the rows that have a number, in the term that marks those without.
KNOWN = "known"

_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")
_BUILTINS = {f.__name__: f for f in (abs, float, int, len, list, max, min, pow, range, round, str)}
_BITWISE = (ast.BitAnd, ast.BitOr, ast.Invert)
_RANKING = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)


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
    "cut": cut,
    "pool": pool,
}
# The others are rarely what a misspelt name was meant to be.
_SUGGESTED = (
    *("abs", "center", "exp", "log", "log10", "offset", "poly", "round", "scale", "sqrt"),
    *("standardize", "ceiling", "floor", "factor", "ifelse", "pmin", "pmax", "cut"),
)
_BASES = [FUNCTIONS[name] for name in ("bs", "cc", "cr", "poly")]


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
    kinds : tuple of str
        What each column held at the fit. ``zone == 1`` would be false throughout for text.
    orders : dict
        The categories of each ordered column that the code compares with < or >.
    rowwise : bool
        False if a row's value depends on other rows, as in ``x - x.mean()``.
    if_missing : label, number or None
        Its value on a row that lacks one of its columns. With None such a row has no value.
        For a basis of several columns, such as a spline, it is the value of the data's column.
    """

    text: str
    code: str
    columns: tuple[str, ...]
    state: dict[int, dict[str, Any]] = field(default_factory=dict)
    kinds: tuple[str, ...] = ()
    orders: dict[str, list[Any]] = field(default_factory=dict)
    rowwise: bool = True
    if_missing: Any = None

    @property
    def plain(self) -> bool:
        """Whether it is just a column."""
        return self.code == "_0"

    @property
    def marks_missing(self) -> bool:
        """Whether it tells only if a row has its columns."""
        return self.code == repr(KNOWN)

    @property
    def needed(self) -> tuple[str, ...]:
        """The columns without which a row has no value."""
        return self.columns if self.if_missing is None else ()

    def evaluate(self, frame: Frame, context: Mapping[str, Any]) -> Any:
        """Evaluate on rows with no missing value. The first evaluation fills `state`."""
        if self.plain:
            return frame[self.columns[0]]
        if self.marks_missing:
            return Labels(np.zeros(len(frame), dtype=np.int32), pd.Index([KNOWN]))
        if self.code == "C(_0)" and "C" not in context:
            return Categorical(frame[self.columns[0]])
        if not self.rowwise:
            raise FormulaError(
                f"{self.text} depends on all rows at once, so it would mean something else for new "
                "data. Use center() or scale(), which remember the fitted data, or compute the "
                "column beforehand."
            )
        self._check_kinds(frame)
        names = {f"_{k}": self._series(frame, k) for k in range(len(self.columns))}

        def call(place: int, function: Any, /, *arguments: Any, **keywords: Any) -> Any:
            if getattr(function, "__is_stateful_transform__", False):
                if getattr(function, "basis", function) in _BASES:  # A held spline has a basis.
                    self._check_size(arguments, keywords)
                keywords["_state"] = self.state.setdefault(place, {})
            if function is cut:
                keywords["_volume"] = frame.volume
            return function(*arguments, **keywords)

        scope = {"__builtins__": {}, **FUNCTIONS, **context, **names, "_call": call}
        if "text" in self.kinds:  # Labels are composed, so what they are compared with must be.
            used = context.keys() & _compiled(self.code).co_names
            scope |= {name: _composed_constant(context[name]) for name in used}
        try:
            with np.errstate(all="ignore"):
                return eval(_compiled(self.code), scope)
        except HGLMError:
            raise
        except Exception as error:
            raise DataError(
                f"{self.text} cannot be evaluated: {self._explain(error, frame)}"
            ) from error

    def numbers(self, frame: Frame, context: Mapping[str, Any]) -> Floats:
        """Evaluate on the rows that have its columns. The others get `if_missing`, or NaN."""
        if self.plain and self.if_missing is None:
            return frame.numbers(self.columns[0])
        present = ~frame.lacking(self.columns)
        out = np.full(len(frame), np.nan if self.if_missing is None else self.if_missing, float)
        if self.plain:
            return np.where(present, frame.numbers(self.columns[0]), out)
        if self.if_missing is not None and not present.any():
            return out
        value = np.asarray(self.evaluate(frame.select(present), context))
        if value.shape not in ((), (present.sum(),)):
            raise DataError(f"{self.text} must give one number for each row.")
        out[present] = as_numbers(*convert(np.atleast_1d(value), self.text), self.text)
        return out

    def _check_size(self, arguments: Sequence[Any], keywords: Mapping[str, Any]) -> None:
        """Refuse a basis that is too wide, before it is computed."""
        sizes = [*arguments[1:2], keywords.get("df"), keywords.get("degree")]
        if any(type(size) is int and size > MOST_BASIS for size in sizes):
            raise FormulaError(f"{self.text} asks for a basis of more than {MOST_BASIS} columns.")

    def _check_kinds(self, frame: Frame) -> None:
        if not len(frame) or self.code.startswith("C(_0,"):  # Levels match across spellings.
            return
        for name, kind in zip(self.columns, self.kinds, strict=False):
            if (now := kind_of(frame[name])) != kind:
                raise DataError(
                    f"{name!r} held {kind} at the fit, but now holds {now}, which changes the "
                    f"meaning of {self.text}. Convert it."
                )

    def _series(self, frame: Frame, k: int) -> pd.Series:
        """Give a column as the code should see it."""
        name = self.columns[k]
        factor = self.code.startswith("C(")
        values = frame[name]
        if name in self.orders:
            return _ordered(frame.labels(name), self.orders[name], name)
        if isinstance(values, Labels):
            # C() keeps the order of the categories; other functions want plain labels.
            if factor and len(frame):
                return pd.Series(
                    pd.Categorical.from_codes(values.codes, values.levels, values.ordered)
                )
            return pd.Series(values.levels[values.codes])
        if values.dtype.kind == "f" and (infinite := np.isinf(values)).any():
            raise DataError(f"{name!r} is infinite {where(frame.index, infinite)}.")
        # Integers overflow silently, so they stay integers only as labels and as bits.
        if values.dtype.kind != "f" and (factor or k in _operands(self.code, _BITWISE)):
            return pd.Series(
                values if values.dtype in (bool, np.uint64) else values.astype(np.int64)
            )
        return pd.Series(values, dtype=float, copy=True)

    def _explain(self, error: Exception, frame: Frame) -> str:
        if "extend" in str(error) and "bound" in str(error):
            return (
                f"{', '.join(map(repr, self.columns))} goes beyond the range of the spline. Clip "
                "it, or fit with extrapolation='clip' or 'extend' inside the call."
            )
        texts = [name for name in self.columns if isinstance(frame[name], Labels)]
        hint = f" Note that {texts[0]!r} is not numeric." if texts else ""
        return f"{type(error).__name__}: {str(error).rstrip('.')}.{hint}"


def bind(text: str, frame: Frame, context: Mapping[str, Any], lookup: bool = False) -> Expression:
    """Find the columns that an expression uses. With `lookup` the text is one name."""
    if lookup or frame.find(text):
        frame.require(text)
        return Expression(text, "_0", (text,))
    binder = _Binder(frame, context, has_logic="&" in text or "|" in text)
    try:
        code = ast.unparse(binder.visit(syntax_tree(text)))
    except RecursionError:
        raise FormulaError(f"{text[:40]}... is nested too deeply.") from None
    columns = tuple(binder.columns)
    compared = {columns[k]: frame[columns[k]] for k in _operands(code, _RANKING)}
    return Expression(
        text.strip("`") if code == "_0" else text,
        code,
        columns,
        kinds=tuple(kind_of(frame[name]) for name in columns),
        orders={k: x.levels.tolist() for k, x in compared.items() if getattr(x, "ordered", False)},
    )


def used_context(expressions: Iterable[Expression], context: Mapping[str, Any]) -> dict[str, Any]:
    """Keep the part of a context that is used. The rest may be large, or impossible to pickle."""
    trees = [ast.parse(x.code) for x in expressions] if context else []
    names = {node.id for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Name)}
    return {name: value for name, value in context.items() if name in names}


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

    def __init__(self, frame: Frame, context: Mapping[str, Any], has_logic: bool) -> None:
        self.frame = frame
        self.has_logic = has_logic
        self.known = {*FUNCTIONS, *context}
        self.own = list(context)
        self.columns: list[str] = []

    def _column(self, name: str) -> ast.Name:
        self.frame.require(name)
        if name not in self.columns:
            self.columns.append(name)
        return ast.Name(f"_{self.columns.index(name)}", ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if self.frame.find(node.id) or node.id not in self.known:
            try:
                return self._column(node.id)
            except FormulaError as error:
                raise FormulaError(f"{error} Constants of your own go in context=.") from None
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = ast.unparse(node)
        if self.frame.find(name):  # A name in R's style, such as veh.age.
            return self._column(name)
        return node if name.partition(".")[0] in ("np", "contr") else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(function := node.func, ast.Name):
            return self.generic_visit(node)
        if function.id == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))
        foreign = function.id not in self.known
        if foreign and function.id not in r_names.TRANSLATED:
            raise self._unknown(function.id)
        if not foreign and function.id not in self.own:
            _check_options(function.id, node)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return r_names.translate(function.id, node) if foreign else node

    def _unknown(self, name: str) -> FormulaError:
        if name in r_names.ADVICE:
            return FormulaError(f"Unknown function {name!r}. {r_names.ADVICE[name]}")
        known = {x.lower(): x for x in (*_SUGGESTED, *self.own)}
        near = nearest(name.lower(), known)
        hint = f" Did you mean {known[near]!r}?" if near else ""
        return FormulaError(
            f"Unknown function {name!r}.{hint} Functions of your own go in context=."
        )

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        """Spell out ~x of whole numbers, which other languages would take for a negation."""
        self.generic_visit(node)
        if not (isinstance(node.op, ast.Invert) and is_column(node.operand)) or self.has_logic:
            return node
        values = self.frame[self.columns[int(ast.unparse(node.operand)[1:])]]
        is_whole = not isinstance(values, Labels) and values.dtype.kind == "i"
        return (
            ast.BinOp(ast.UnaryOp(ast.USub(), ast.Constant(1)), ast.Sub(), node.operand)
            if is_whole
            else node
        )

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor):
            raise FormulaError(
                f"In {ast.unparse(node)}, ^ would be exclusive-or. For a power write **."
            )
        return self.generic_visit(node)


def _check_options(name: str, call: ast.Call) -> None:
    """Refuse an option that one of our functions lacks, which is no fault of the data."""
    function = FUNCTIONS[name]
    if not (inspect.isfunction(function) or function is Categorical):
        return
    _, *parameters = inspect.signature(function).parameters.values()
    if any(x.kind is x.VAR_KEYWORD for x in parameters):
        return
    options = [x.name for x in parameters if not x.name.startswith("_")]
    for key in (x.arg for x in call.keywords if call.args and x.arg and x.arg not in options):
        has = f"; it has {', '.join(options)}" if options else ""
        advice = " For a monotone curve write s(x, shape='increasing')." * (key == "shape")
        raise FormulaError(f"{name}() has no option {key}={has}.{advice}")


def calls(tree: ast.AST) -> list[ast.Call]:
    """List the calls by their places in a state: each comes before those inside it."""
    return [node for node in ast.walk(tree) if isinstance(node, ast.Call)]


@lru_cache(maxsize=512)
def _compiled(code: str) -> CodeType:
    """Route every call through `_call`, so that each has a state of its own."""
    tree = ast.parse(code, mode="eval")
    for constant in ast.walk(tree):
        if isinstance(constant, ast.Constant) and isinstance(constant.value, str):
            constant.value = composed(constant.value)
    for place, node in enumerate(calls(tree)):
        node.args = [ast.Constant(place), node.func, *node.args]
        node.func = ast.Name("_call", ast.Load())
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


@lru_cache(maxsize=512)
def _operands(code: str, operators: tuple[type, ...]) -> frozenset[int]:
    """Give the numbers of the columns on which some operators act directly."""
    found = set()
    for node in ast.walk(ast.parse(code)):
        children = list(ast.iter_child_nodes(node))
        if any(isinstance(child, operators) for child in children):
            found |= {int(ast.unparse(child)[1:]) for child in children if is_column(child)}
    return frozenset(found)


def _composed_constant(value: Any) -> Any:
    """Compose a text, or the texts that a collection holds or is keyed by."""
    if isinstance(value, str):
        return composed(value)
    if type(value) in (list, tuple, set, frozenset):
        return type(value)(map(_composed_constant, value))
    if type(value) is dict:
        return {_composed_constant(key): item for key, item in value.items()}
    return value


def kind_of(values: Any) -> str:
    """Say what a column holds, as `Expression.kinds` does."""
    if not isinstance(values, Labels) or is_numeric_dtype(values.levels):
        return "numbers"
    return "text" if values.levels.inferred_type == "string" else "dates or other objects"


def _ordered(labels: Labels, order: list[Any], name: str) -> pd.Series:
    codes = labels.among(pd.Index(order), name)
    if (new := codes < 0).any():
        unseen = labels.levels[np.unique(labels.codes[new])]
        raise DataError(f"{name!r} has {listed(unseen)}, with no place in {listed(order, 8)}.")
    return pd.Series(pd.Categorical.from_codes(codes, order, ordered=True))
