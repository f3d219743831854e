"""Seeded random formulas: each is read, or refused with one of our errors.

FUZZ_SEED and FUZZ_ROUNDS in the environment give other and longer runs.
"""

import contextlib
import os
import random

import pytest
from simulate import portfolio

import hglm
from hglm.errors import FormulaError, HGLMError
from hglm.formula import parse
from hglm.formula.terms import MOST_TERMS, read_terms

pytestmark = pytest.mark.filterwarnings("ignore")
SEED = int(os.environ.get("FUZZ_SEED", 0))
ROUNDS = int(os.environ.get("FUZZ_ROUNDS", 25))
DATA = portfolio("gaussian", n=40, levels=(5, 3))
VALID = [
    "y ~ x + f + ( 1 | g )",
    "y ~ 0 + x * f - x : f + ( 1 + x || g / h )",
    "y / w ~ ( x + f + w ) ** 2 + offset( log( w ) )",
    "cbind( w , g ) ~ bs( x , df = 4 ) + C( f , contr.sum ) + ( 0 + `x` | C( g ) : h )",
    "y ~ { x + 1 } + f %in% h + I( f == 'a' ) + x / w",
]
TOKENS = [
    *"~+-*/:^|()[]{}`'\",.%=\\#\n\t\x00é²",
    *("||", "**", "%in%", "0", "1", "2", "9", "1.5", "-1", "00", "``", "()", "(1|g)", "offset("),
    *("x", "f", "g", "y", "absent", "log(", "C(", "Q(", "lambda", "\ud800"),
]


def random_formula(rng):
    tokens = rng.choice(VALID).split()
    for _ in range(rng.randint(1, 4)):
        start = rng.randrange(len(tokens) + 1)
        run = tokens[start : start + rng.randint(1, 4)]
        new = rng.choice([[], [rng.choice(TOKENS)], [rng.choice(TOKENS)], run * 3])
        tokens[start : start + rng.randint(0, 1)] = new
    return rng.choice(["", " "]).join(tokens)


def test_any_text_is_read_or_refused():
    rng = random.Random(SEED)
    read = 0
    for _ in range(200 * ROUNDS):
        with contextlib.suppress(FormulaError):
            parts = parse(random_formula(rng))
            for text in (parts.fixed, *(term.columns for term in parts.random)):
                assert len(read_terms(text)[1]) <= MOST_TERMS + 1
            read += 1
    assert read > 10 * ROUNDS


def test_any_text_gives_a_model_or_one_of_our_errors():
    rng = random.Random(SEED + 1)
    built = 0
    for _ in range(30 * ROUNDS):
        with contextlib.suppress(HGLMError):
            hglm.HGLM.from_formula(random_formula(rng), DATA)
            built += 1
    assert built > ROUNDS


NAMES = " + ".join(f"x{k}" for k in range(30))


@pytest.mark.parametrize(
    "text",
    [
        f"({NAMES}) ** 8",
        f"({NAMES}) ** (8)",
        f"({NAMES}) ** +8",
        f"({NAMES}) ** 000008",
        f"({NAMES}) ** 8.0",
        "(a + b) ** 99999",
        "(a + b) ** 1_0_0",
        f"({NAMES}) * +({NAMES}) * +({NAMES})",
        f"({NAMES}) : --({NAMES}) : --({NAMES})",
        " * ".join(f"x{k}" for k in range(30)),
    ],
    ids=lambda text: text[-20:],
)
def test_an_expansion_is_refused_before_it_is_made(text, monkeypatch):
    monkeypatch.setattr("hglm.formula.terms.Formula", lambda text: pytest.fail("It was expanded."))
    with pytest.raises(FormulaError):
        read_terms(text)
