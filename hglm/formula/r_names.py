"""R's functions in a formula: translated where we have the same one, and explained otherwise."""

import ast
import re
from collections.abc import Collection
from functools import reduce

from hglm.errors import FormulaError

# By R's name, NumPy's and the number of arguments. A further one would be NumPy's `out`.
_NUMPY = {
    **{
        name: (name, 1) for name in ("sin", "cos", "tan", "tanh", "log1p", "expm1", "floor", "sign")
    },
    "atan": ("arctan", 1),
    "ceiling": ("ceil", 1),
    "ifelse": ("where", 3),
}
_PAIRWISE = {"pmin": "minimum", "pmax": "maximum"}
TRANSLATED = frozenset({*_NUMPY, *_PAIRWISE, "factor"})

_FACTOR = "Write C(x), or C(x, levels=[...]) to give the order."
_NUMBER = "A column of numbers needs no conversion; convert text with pandas.to_numeric."
_SMOOTH = (
    "A smooth is a term by itself, in the fixed part of the formula of hglm.fit. Elsewhere write "
    "cr(x, df=5)."
)
ADVICE = {
    **dict.fromkeys(("factor", "as.factor", "as.character", "ordered", "as.ordered"), _FACTOR),
    **dict.fromkeys(("as.numeric", "as.double", "as.integer"), _NUMBER),
    **dict.fromkeys(("s", "te", "curve", "pair"), _SMOOTH),
    "ti": "For an interaction without its margins write pair(x, y), beside curve(x) and curve(y).",
    **dict.fromkeys(("t2", "lo", "pspline"), "For a smooth write s(x) or te(x, y)."),
    **dict.fromkeys(("ns", "rcs"), "For R's ns(x, df=4) write cr(x, df=5), with one more df."),
    **dict.fromkeys(("mean", "sd"), "Write center(x) or scale(x), which remember the fit's data."),
    **{name: f"Write np.arc{name[1:]}(x)." for name in ("asin", "acos", "asinh", "acosh", "atanh")},
    **{name: f"Write np.{name}(x)." for name in ("sinh", "cosh", "trunc", "ceil")},
    **dict.fromkeys(("ar1", "ou"), "Write (1 | time) with random=hglm.AR1()."),
    "relevel": "Write C(x, contr.treatment(base='level')).",
    "interaction": "Write a:b.",
    "c": "Write a list, such as [25, 40, 60].",
    "is.na": "Rows with missing values are dropped, so make that column beforehand.",
}
# The structures that glmmTMB writes around a random term, as in us(1 + x | g).
_WRAPPERS = {
    "us": "Write (1 + x | g), which has such a covariance.",
    "diag": "Write (1 + x || g) for independent effects.",
    **dict.fromkeys(
        ("cs", "homcs"), "For one variance and a positive correlation write (1 | g/f)."
    ),
    **dict.fromkeys(("ar1", "ou"), ADVICE["ar1"]),
    **dict.fromkeys(("exp", "gau", "mat"), "Write (1 | place) with random=hglm.Matern(...)."),
}


def translate(name: str, call: ast.Call) -> ast.expr:
    """Write a call of one of the `TRANSLATED` functions with ours."""
    arguments = call.args
    if name == "factor":
        if len(arguments) != 1 or any(keyword.arg != "levels" for keyword in call.keywords):
            raise FormulaError(f"factor() takes one column. {_FACTOR}")
        return ast.Call(ast.Name("C", ast.Load()), arguments, call.keywords)
    if name in _PAIRWISE:
        if len(arguments) < 2 or call.keywords:
            raise FormulaError(f"{name}() takes two or more arguments, without names.")
        return reduce(lambda a, b: _numpy_call(_PAIRWISE[name], [a, b]), arguments)
    ours, count = _NUMPY[name]
    if len(arguments) != count or call.keywords:
        raise FormulaError(f"{name}() takes {count} argument{'s' * (count > 1)}, without names.")
    return _numpy_call(ours, arguments)


def refuse_dotted_names(formula: str) -> None:
    """Explain as.factor() and its like, which Python cannot even parse."""
    if found := re.search(r"(?<![\w.])((?:as|is)\.\w+)\s*\(", _unquoted(formula)):
        advice = ADVICE.get(found[1], "Make that column beforehand.")
        raise FormulaError(f"Unknown function {found[1]!r}. {advice}")


def refuse_wrapped_terms(formula: str, functions: Collection[str], own: Collection[str]) -> None:
    """Explain a random term inside a call. In `functions` and the user's `own`, a | means "or"."""
    takes_or = {*functions, *TRANSLATED, "offset", "cbind"}.difference(_WRAPPERS).union(own)
    opened: list[str] = []
    for found in re.finditer(r"([\w.]*)\(|[)|]", _unquoted(formula)):
        if found[0] == ")":
            opened = opened[:-1]
        elif found[0] != "|":
            opened.append(found[1])
        elif len(opened) == 1 and (name := opened[0]).isidentifier() and name not in takes_or:
            advice = _WRAPPERS.get(name, "Write (1 + x | g), and give any structure in random=.")
            raise FormulaError(f"A random term cannot be wrapped in {name}(). {advice}")


def _unquoted(formula: str) -> str:
    return re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "", formula)


def _numpy_call(name: str, arguments: list[ast.expr]) -> ast.expr:
    return ast.Call(ast.Attribute(ast.Name("np", ast.Load()), name, ast.Load()), arguments, [])
