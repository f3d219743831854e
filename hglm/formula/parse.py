"""Splitting a formula into its response, fixed part, offsets and random terms.

formulaic knows neither (1 | g) nor offset(). Its tokeniser respects quotes and evaluates nothing,
so the split is made on its tokens, and the pieces are cut from the text.
"""

import re
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize

from hglm.errors import FormulaError

# Beyond any real formula; the limits keep parsing quick, and within Python's recursion limit.
MOST_CHARACTERS = 20_000
MOST_DEPTH = 30


@dataclass(frozen=True)
class RandomTerm:
    """Columns whose coefficients vary by the combinations of `factors`."""

    columns: str
    factors: tuple[str, ...]
    correlated: bool


@dataclass(frozen=True)
class ParsedFormula:
    """The pieces of a formula, as text."""

    response: str
    fixed: str
    offsets: tuple[str, ...]
    random: tuple[RandomTerm, ...]


class _Mark(NamedTuple):
    """A token, or one character of an operator. A bracket has the depth outside it."""

    kind: str
    text: str
    at: int
    depth: int


class _Piece(NamedTuple):
    """A term's sign, its marks after that, and its whole text."""

    sign: str
    body: list[_Mark]
    text: str


class WrittenTerm(NamedTuple):
    """A term's sign, its text after that, and the column that it names if it is nothing more."""

    sign: str
    text: str
    name: str | None


def parse(formula: str) -> ParsedFormula:
    """Split a two-sided formula."""
    return _parse(_as_text(formula))


def split_terms(formula: str) -> tuple[str, list[WrittenTerm]]:
    """Give the response, and the terms as they are written."""
    response, pieces = _pieces(_as_text(formula))
    terms = []
    for sign, body, text in pieces:
        is_name = len(body) == 1 and body[0].kind == "name"
        terms.append(
            WrittenTerm(sign, text.removeprefix(sign).strip(), body[0].text if is_name else None)
        )
    return response, terms


def _as_text(formula: object) -> str:
    if not isinstance(formula, str):
        raise FormulaError(
            f"The formula must be text, such as 'y ~ x + (1 | g)', not {formula!r:.60}."
        )
    return formula


def without_random_terms(formula: str) -> str:
    """Give the formula of the plain GLM."""
    parts = parse(formula)
    return " + ".join(
        [f"{parts.response} ~ {parts.fixed}", *(f"offset({x})" for x in parts.offsets)]
    )


def right_side(formula: str, name: str) -> tuple[str, ParsedFormula]:
    """Give the text and the pieces of a formula such as "~ x", which may have no offset."""
    if not isinstance(formula, str) or formula.partition("~")[0].strip() not in (
        "",
        formula.strip(),
    ):
        raise FormulaError(f"The formula for {name} must have no response, as in '~ x'.")
    text = formula.strip().removeprefix("~").strip()
    if (parts := parse(f"_ ~ {text}")).offsets:
        raise FormulaError(f"The formula for {name} can have no offset. Make it a covariate.")
    return text, parts


def one_sided(formula: str, name: str) -> str:
    """Give the right side of such a formula, which may have no random term either."""
    if (parts := right_side(formula, name)[1]).random:
        raise FormulaError(f"The formula for {name} can have no random term.")
    return parts.fixed


def pointing(formula: str, at: int, message: str) -> FormulaError:
    """Make an error that shows a place in the formula."""
    start = max(at - 60, 0)
    shown = re.sub(r"\s", " ", formula[start : at + 60])
    return FormulaError(f"{message}\n    {shown}\n    {' ' * (at - start)}^")


@lru_cache(maxsize=256)
def _parse(formula: str) -> ParsedFormula:
    response, pieces = _pieces(formula)
    fixed = []
    offsets = []
    random = []
    for sign, body, text in pieces:
        bars = [mark for mark in body if mark.kind == "|"]
        calls = [m for m in body if m.kind == "python" and m.text.startswith("offset(")]
        if bars:
            bracketed = body[0].kind == "(" and all(mark.depth for mark in body[1:-1])
            if sign == "-" or not bracketed or bars[0].depth != 1:
                message = "A random term stands alone in its brackets, as in y ~ x + (1 + x | g)."
                raise pointing(formula, bars[0].at, message)
            random += _random_terms(formula, body, bars)
        elif calls:
            if len(body) > 1 or not calls[0].text.endswith(")"):
                raise pointing(formula, calls[0].at, "offset(...) must be a term by itself.")
            inside = calls[0].text[len("offset(") : -1]
            if not inside.strip():
                raise pointing(formula, calls[0].at, "offset(...) needs an expression.")
            offsets.append(inside if sign == "+" else f"-({inside})")
        else:
            fixed.append(text)
    text = " ".join(fixed).removeprefix("+").strip() or "1"
    return ParsedFormula(response, text, tuple(offsets), tuple(random))


def _pieces(formula: str) -> tuple[str, list[_Piece]]:
    """Give the response, and what stands between the signs that are outside all brackets."""
    marks = _marks(formula)
    tildes = [mark for mark in marks if mark.kind == "~"]
    if len(tildes) > 1 or (tildes and tildes[0].depth):
        raise pointing(formula, tildes[-1].at, "A formula has one ~, outside all brackets.")
    if not tildes or marks[0].kind == "~":
        raise FormulaError(
            f"The formula needs a response and a ~, as in 'y ~ x', not {formula!r:.80}."
        )
    right = marks[marks.index(tildes[0]) + 1 :]
    if not right:
        raise pointing(
            formula, len(formula), "Nothing follows the ~. For a mean alone write y ~ 1."
        )
    if right[-1].kind in "+-":
        raise pointing(formula, right[-1].at, "The formula ends with an operator.")
    cuts = [k for k, mark in enumerate(right) if k == 0 or (mark.kind in "+-" and not mark.depth)]
    pieces = []
    for lo, hi in pairwise([*cuts, len(right)]):
        own = right[lo:hi]
        end = right[hi].at if hi < len(right) else len(formula)
        sign, body = (own[0].kind, own[1:]) if own[0].kind in "+-" else ("+", own)
        pieces.append(_Piece(sign, body, formula[own[0].at : end].strip()))
    return formula[: tildes[0].at].strip(), pieces


def _marks(formula: str) -> list[_Mark]:
    if len(formula) > MOST_CHARACTERS:
        raise FormulaError(
            f"The formula has {len(formula):,} characters; the limit is {MOST_CHARACTERS:,}."
        )
    try:
        tokens = list(tokenize(formula))
    except FormulaicError as error:
        raise translated(error) from None
    marks: list[_Mark] = []
    opened: list[int] = []
    for token in tokens:
        kind = token.kind.value
        at = token.source_start
        if kind == "operator" and formula[at] != "%":
            spaced = enumerate(formula[at : token.source_end + 1], at)
            marks += [_Mark(c, c, i, len(opened)) for i, c in spaced if not c.isspace()]
        elif kind != "context":
            marks.append(_Mark(kind, token.token, at, len(opened)))
        elif token.token == "(":
            marks.append(_Mark("(", "(", at, len(opened)))
            opened.append(at)
            if len(opened) > MOST_DEPTH:
                raise pointing(formula, at, f"Brackets may be nested {MOST_DEPTH} deep at most.")
        elif token.token == ")" and opened:
            opened.pop()
            marks.append(_Mark(")", ")", at, len(opened)))
        else:
            raise pointing(formula, at, f"Unbalanced brackets: this {token.token} has no partner.")
    if opened:
        raise pointing(formula, opened[-1], "Unbalanced brackets: this ( is never closed.")
    return marks


def _random_terms(formula: str, marks: list[_Mark], bars: list[_Mark]) -> list[RandomTerm]:
    if len(bars) > 2 or bars[-1].at - bars[0].at > 1:
        raise pointing(formula, bars[-1].at, "A random term has one | or one ||.")
    if marks[1].kind == "|":
        raise pointing(
            formula, bars[0].at, "Nothing stands before the |. For an intercept write 1."
        )
    columns = formula[marks[0].at + 1 : bars[0].at].strip()
    grouping = marks[marks.index(bars[-1]) + 1 :]
    factors: list[str] = []
    terms = []
    for name, after in zip(grouping[::2], [*grouping[1::2], grouping[-1]], strict=False):
        wrapped = name.kind == "python" and re.fullmatch(
            r"C\(\s*(?:`(.+)`|([\w.]+))\s*\)", name.text
        )
        last = after is grouping[-1]
        if not (name.kind == "name" or wrapped) or not (last or after.kind in ":/"):
            message = "After the | come column names, joined by : (crossed) or / (nested)."
            raise pointing(formula, after.at if name.kind == "name" else name.at, message)
        factors.append(wrapped[1] or wrapped[2] if wrapped else name.text)
        if factors[-1] in factors[:-1]:
            raise pointing(formula, name.at, f"{factors[-1]!r} appears twice in this grouping.")
        if after.kind != ":":
            terms.append(RandomTerm(columns, tuple(factors), correlated=len(bars) == 1))
    return terms


def translated(error: Exception) -> FormulaError:
    """Give formulaic's message without its terminal colours."""
    text = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).replace("⧛", ">>").replace("⧚", "<<")
    return FormulaError("The formula cannot be read. " + text.replace("\n\n", "\n    "))
