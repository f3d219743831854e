"""The terms of a one-sided formula, and which of their factors lose a base level.

Both are formulaic's decisions. Neither depends on the rows, so both are cached.
"""

import keyword
import math
import re
from functools import lru_cache

import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import FormulaicError
from formulaic.parser import types
from formulaic.parser.algos.tokenize import tokenize

from hglm.errors import FormulaError
from hglm.formula.parse import translated

# Expanding a formula takes time that is exponential in the order of its interactions.
MOST_TERMS = 1_000
MOST_ORDER = 8

_BRACKETED_POWER = re.compile(r"(\*\*|\^)\s*\(\s*(\d+)\s*\)")
# formulaic drops the backticks of a name such as `class` inside a call, and then cannot parse it.
# So while it reads the formula, such a name has a mark that Python does not allow in names.
_KEYWORDS = "|".join(keyword.kwlist)
_QUOTED_KEYWORD = re.compile(f"`({_KEYWORDS})`")
_MARKED_KEYWORD = re.compile(f"({_KEYWORDS})¶")
_Terms = tuple[tuple[int, ...], ...]


@lru_cache(maxsize=256)
def read_terms(text: str) -> tuple[tuple[tuple[str, bool], ...], _Terms]:
    """Give the factors, each with whether it is a bare name, and the terms as their numbers."""
    _check_expansion(text)
    try:
        terms = list(Formula(_QUOTED_KEYWORD.sub(r"`\1¶`", text)))
    except FormulaicError as error:
        raise translated(error) from None
    except (SyntaxError, ValueError, TypeError, IndexError, RecursionError, MemoryError) as error:
        raise FormulaError(f"{text!r:.200} cannot be read as a formula: {error}") from None
    factors: dict[tuple[str, bool], int] = {}
    numbered = []
    for term in terms:
        keys = [
            (_MARKED_KEYWORD.sub(r"\1", f.expr), f.eval_method.value == "lookup")
            for f in term.factors
            if str(term) != "1"
        ]
        if any(f.eval_method.value == "literal" for f in term.factors) and keys:
            raise FormulaError(f"{term} multiplies by a constant. Write that inside I(...).")
        if len(keys) > MOST_ORDER:
            raise FormulaError(f"{term} is an interaction of more than {MOST_ORDER} factors.")
        numbered.append(tuple(factors.setdefault(key, len(factors)) for key in keys))
    return tuple(factors), tuple(numbered)


def _check_expansion(text: str) -> None:
    """Count the terms that the operators could make, before formulaic makes them."""
    total = 0.0
    factor = 0.0
    operator = "+"
    stack = []
    for token in tokenize(_BRACKETED_POWER.sub(r"\1 \2 ", text)):
        if token.token == "." and token.kind.value != "python":
            raise FormulaError(
                "A dot for all other columns is not supported here; name the columns, or let "
                "hglm.discover choose among them."
            )
        if token.kind.value == "operator":
            # A sign that follows an operator comes in the same token, and changes no count.
            operator = re.sub(r"[-+\s]", "", token.token) or "+"
            continue
        if token.kind.value == "context" and token.token == "(":
            stack.append((total, factor, operator))
            total = 0.0
            factor = 0.0
            operator = "+"
            continue
        size = 1.0
        if token.kind.value == "context":
            size = total + factor
            total, factor, operator = stack.pop()
        if operator in ("**", "^"):
            if not re.fullmatch(r"[0-9]{1,9}", token.token):
                raise FormulaError(
                    f"Outside a call, {operator} crosses terms and takes a whole number, as in "
                    "(a + b + c) ** 2. For a power of a column write I(x ** 0.5)."
                )
            power = int(token.token)
            # formulaic forms every ordered product before it removes repeats.
            if power > MOST_ORDER or factor**power > 200 * MOST_TERMS:
                factor = math.inf
            else:
                factor = sum(math.comb(int(factor), k + 1) for k in range(power))
        elif operator in ("*", ":", "/", "in"):
            crossed = factor * size if operator in ("*", ":") else 0.0
            factor = crossed if operator == ":" else crossed + factor + size
        else:
            total += factor
            factor = size
        if total + factor > MOST_TERMS:
            raise FormulaError(f"The formula expands to more than {MOST_TERMS:,} terms.")


@lru_cache(maxsize=256)
def full_rank_structure(
    terms: _Terms, spans: tuple[bool, ...]
) -> tuple[tuple[tuple[int, ...], tuple[tuple[int, bool], ...]], ...]:
    """Ask formulaic for a full-rank coding, on two stand-in rows. `spans` marks the categorical."""
    if all(len(term) < 2 for term in terms) and () in terms:
        return tuple((term, tuple((k, spans[k]) for k in term)) for term in terms)
    rows = {str(k): pd.Categorical(["a", "b"]) if x else [0.0, 1.0] for k, x in enumerate(spans)}
    one = [types.Factor("1", eval_method="literal")]
    stand_ins = [
        types.Term([types.Factor(f"f{k}", eval_method="lookup") for k in term] or one)
        for term in terms
    ]
    spec = ModelSpec(formula=Formula(stand_ins, _ordering="none"), output="numpy")
    found = spec.get_model_matrix(pd.DataFrame(rows, index=[0, 1]).add_prefix("f")).model_spec
    return tuple(
        (term, tuple((int(part.factor.expr[1:]), part.reduced) for part in scoped.factors))
        for term, row in zip(terms, found.structure, strict=True)
        for scoped in row.scoped_terms
    )
