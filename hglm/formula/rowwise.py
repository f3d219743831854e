"""Whether an expression gives each row a value that no other row affects.

``x - x.mean()`` can be fitted, but on new data it would silently use the new data's mean. The code
is read for the usual summaries; what reading cannot settle is tried on single rows.
"""

import ast
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import lru_cache
from typing import Any

_ELEMENTWISE = {"C", "I", "abs", "exp", "exp2", "exp10", "log", "log2", "log10", "sqrt"}
# These keep what they learn, also from arguments such as lower_bound=x.min().
_REMEMBERING = {"bs", "cc", "center", "cr", "cs", "cut", "poly", "scale", "standardize"}
_SUMMARIES = {
    *("min", "max", "amin", "amax", "ptp", "sum", "prod", "mean", "average", "median", "mode"),
    *("std", "var", "quantile", "percentile", "len", "count", "nunique", "value_counts"),
    *("rank", "argsort", "qcut", "factorize", "groupby", "duplicated"),
    *("cumsum", "cumprod", "cummin", "cummax", "diff", "lag", "shift", "rolling"),
}


def is_elementwise(code: str, own: Collection[str]) -> bool:
    """Tell whether the code has only columns, operators and functions such as log.

    `own` holds the names that the user has defined, of which nothing is known.
    """
    names = _other_names(code)
    return names is not None and names <= _ELEMENTWISE and not names.intersection(own)


def is_rowwise(
    code: str, own: Collection[str], columns: Sequence[Any], alone: Callable[[int], Sequence[Any]]
) -> bool:
    """Tell whether the rows keep their values in other company.

    Parameters
    ----------
    columns : sequence of arrays
        The values on all rows.
    alone : callable
        Gives the same for the one row at a position.
    """
    if is_elementwise(code, own):
        return True
    if has_summary(code, own):
        return False
    # A row by itself is its own mean, minimum and maximum, which the extreme rows show best.
    first = columns[0]
    tolerances = [1e-9 * max(abs(x.min()), abs(x.max())) for x in columns]
    for row in {int(first.argmin()), int(first.argmax()), len(first) // 2}:
        try:
            pairs = list(zip(alone(row), columns, tolerances, strict=True))
        except ValueError:
            return False
        if not all(abs(one[0] - whole[row]) <= tolerance for one, whole, tolerance in pairs):
            return False
    return True


def has_summary(code: str, own: Collection[str]) -> bool:
    """Tell whether the code calls a function that is known to run down a column."""
    return any(name not in own for name in _summaries(ast.parse(code)))


def is_column(node: ast.AST) -> bool:
    """Tell whether a node is one of the numbered names that stand for columns."""
    return isinstance(node, ast.Name) and node.id[0] == "_" and node.id[1:].isdigit()


@lru_cache(maxsize=512)
def _other_names(code: str) -> frozenset[str] | None:
    """Give the names other than columns, or None if there are methods or subscripts."""
    nodes = list(ast.walk(ast.parse(code)))
    if any(isinstance(node, ast.Attribute | ast.Subscript | ast.MatMult) for node in nodes):
        return None
    return frozenset(x.id for x in nodes if isinstance(x, ast.Name) and not is_column(x))


def _summaries(node: ast.AST) -> Iterator[str]:
    """Name the calls that run down a column."""
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call):
        name = getattr(node.func, "attr", getattr(node.func, "id", ""))
        has_column = any(map(is_column, ast.walk(node)))
        across = any(keyword.arg == "axis" for keyword in node.keywords)
        on_text = getattr(getattr(node.func, "value", None), "attr", "") == "str"
        if name in _REMEMBERING:
            children = list(node.args[:1])
        elif name.removeprefix("nan") in _SUMMARIES and has_column and not (across or on_text):
            yield name
    for child in children:
        yield from _summaries(child)
