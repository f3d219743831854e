"""A formula splits into its response, fixed part, offsets and random terms."""

import numpy as np
import pytest

from hglm.formula.parse import ParsedFormula, RandomTerm, parse


def test_a_formula_splits_into_response_offsets_and_terms():
    parsed = parse("y/e ~ -1 + I(a | b) + (x || `g|h`/k:m) + offset(log(e)) - offset(z) + (u+v)**2")
    assert (parsed.response, parsed.offsets) == ("y/e", ("log(e)", "-(z)"))
    assert parsed.fixed == "-1 + I(a | b) + (u+v)**2"
    assert parsed.random == (
        RandomTerm("x", ("g|h",), False),
        RandomTerm("x", ("g|h", "k", "m"), False),
    )


PIECES = {
    "fixed": ["x", "a:b", "(u + v)**2", "I(a | b)", "`p|q (r`", "C(k, f('+(1|g)'))", "{x ~ 1}"],
    "offset": ["log(e)", "a - b", "`offset(`", "f(x)[0]"],
    "columns": ["1", "0 + x", "1 + log(x + 1)", "I(a | b) - 1", "`|`"],
    "factor": ["g", "h2", "`a/b`", "`c:d`", "`é )`"],
}


@pytest.mark.parametrize("seed", range(10))
def test_a_formula_splits_into_the_pieces_that_made_it(seed):
    rng = np.random.default_rng(seed)

    def pick(kind, count):
        return [str(x) for x in rng.choice(PIECES[kind], count, replace=False)]

    def join(*parts):
        return "".join(part + rng.choice(["", " ", "  ", "\n"]) for part in parts)

    for _ in range(40):
        fixed, offsets, terms, random = [], [], [], []
        for kind in rng.choice(["fixed", "offset", "random"], rng.integers(1, 7)):
            if kind == "fixed":
                fixed += pick("fixed", 1)
                terms.append(fixed[-1])
            elif kind == "offset":
                offsets += pick("offset", 1)
                terms.append(f"offset({offsets[-1]})")
            else:
                (columns,), (a, b) = pick("columns", 1), pick("factor", 2)
                bar, joint = rng.choice(["|", "||"]), rng.choice([":", "/"])
                terms.append(join("(", columns, bar, a, joint, b, ")"))
                names = a.strip("`"), b.strip("`")
                layers = [names[:1], names] if joint == "/" else [names]
                random += [RandomTerm(columns, layer, bar == "|") for layer in layers]
        parsed = parse(join("y", "~") + " + ".join(terms))
        assert parsed == ParsedFormula("y", " + ".join(fixed) or "1", (*offsets,), (*random,))
