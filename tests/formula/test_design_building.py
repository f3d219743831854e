"""Designs: matrices against formulaic's own, limits, labels and new data."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from mixed_columns import table
from numpy.testing import assert_allclose

from hglm import errors
from hglm.formula import build_design


@pytest.mark.parametrize("seed", range(10))
def test_any_text_gives_a_design_or_one_of_our_errors(seed):
    rng, data, built = np.random.default_rng(seed), table(), 0
    tokens = [*"xzkac01()|+-*:/~^`'[]{},.% \\", "(1 | c)", "offset(", "log(", "C(", "||", " + x"]
    for _ in range(300):
        with suppress(errors.HGLMError):
            design = build_design("y ~ " + "".join(rng.choice(tokens, rng.integers(1, 7))), data)
            assert np.isfinite(design.fixed.toarray()).all()
            built += 1
    assert built


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x + " * 6_000 + "x", "the limit is 20,000"),
        ("(" * 31 + "x" + ")" * 31, "30 deep"),
        ("I(" + "-" * 9_000 + "x)", "too deep|valid expression|cannot be read"),
        ("I(" + "(" * 900 + "x" + ")" * 901, "too deep|valid expression|cannot be read"),
        ("(x + z + k + a + b + c + flag + log(z))**9", "more than 1,000 terms"),
        (" * ".join(f"I(x + {k})" for k in range(40)), "more than 1,000 terms"),
        (":".join(f"I(x + {k})" for k in range(9)), "more than 8 factors"),
        ("C(policy)", r"6,000 levels.*Make it random instead: \(1 \| policy\)"),
        ("name", r"Make it random instead: \(1 \| name\)"),
        ("C(policy // 60):C(policy % 60)", "6,000 columns"),
        ("(C(policy % 50) | c)", "from 1 to 40"),
        ("poly(x, 10**9)", "columns"),
        ("bs(x, df=10**8)", "columns"),
        ("cr(x, 50_000)", "columns"),
        ("bs(x, degree=10**6)", "columns"),
    ],
    ids=lambda text: text[:20],
)
def test_designs_past_the_size_limits_are_refused(right, message):
    data = table(6_000).assign(policy=range(6_000), name=[f"P{k}" for k in range(6_000)])
    with pytest.raises(errors.FormulaError, match=message):
        build_design(f"y ~ {right}", data)


def test_an_id_with_few_rows_a_level_gets_advice_below_the_limit():
    with pytest.raises(errors.FormulaError, match=r"like an id.*\(1 \| name\)"):
        build_design("y ~ name", table(3_000).assign(name=[f"P{k}" for k in range(3_000)]))


FACTORS = ["x", "log(z)", "a", "b", "c", "C(k)", "flag", "`âge du véhicule`", "poly(z, 2)"]
FACTORS += ["C(c, contr.sum)", "C(k, contr.treatment(base=3))", "C(b, contr.poly)", "scale(x)"]
FACTORS += ["bs(z, df=4, include_intercept=True)", "cr(x, df=3, constraints='center')"]
FACTORS += ["I(a == 'p')", "{x * z}"]


@pytest.mark.parametrize("seed", range(60))
def test_matrices_equal_formulaics(seed):
    rng, data = np.random.default_rng(seed), table()
    pieces = [
        rng.choice([":", "*", "/"]).join(rng.choice(FACTORS, rng.integers(1, 3), replace=False))
        for _ in range(rng.integers(1, 4))
    ]
    right = " + ".join([rng.choice(["1", "0"]), *pieces])
    expected, design = model_matrix(right, data), build_design(f"y ~ {right}", data)
    assert list(design.spec.fixed.names) == list(expected.columns)
    assert_allclose(design.fixed.toarray(), expected.astype(float), atol=1e-12)
    one = data.drop(columns="y").iloc[[7]].assign(b=lambda d: d["b"].astype(str))
    assert_allclose(
        design.spec.apply(one).fixed.toarray(), expected.iloc[[7]].astype(float), atol=1e-12
    )


def test_wide_factors_stay_codes():
    fixed = build_design("y ~ c * C(k) + c:x", table()).fixed
    assert (len(fixed.dense), len(fixed.coded)) == (1, 4)


@pytest.mark.parametrize("dtype", [object, "string", "string[pyarrow]", "category"])
@pytest.mark.parametrize("gap", [None, np.nan, pd.NA])
def test_one_mask_before_any_learning(dtype, gap):
    data = table().astype({"a": object, "c": object, "k": "Int64"})
    data.loc[0, "a"], data.loc[1, "c"], data.loc[2, "k"], data.loc[3, "x"] = gap, gap, pd.NA, np.nan
    data, formula = data.astype({"a": dtype, "c": dtype}), "y ~ a + scale(x) + C(k) + (1 | c)"
    with pytest.warns(errors.MissingDataWarning, match=r"4 of 120.*'a' \(1\).*'c' \(1\)"):
        design = build_design(formula, data)
    expected = model_matrix("a + scale(x) + C(k)", table()[4:])
    assert list(design.spec.fixed.names) == list(expected.columns)
    assert_allclose(design.fixed.toarray(), expected)
    assert design.spec.groups[0].levels.tolist() == list("ABCDEF")
    with pytest.raises(errors.DataError, match="missing in 4 rows"):
        build_design(formula, data, missing="raise")


def test_arithmetic_does_not_overflow():
    data = table().assign(k=lambda d: (20 * d["k"]).astype(np.int8))
    design = build_design("y / z ~ 0 + I(k**12) + k:y + I(flag + flag)", data)
    k = data["k"].astype(float)
    assert_allclose(design.fixed.toarray().T, [k**12, 2 * data["flag"], k * data["y"]])
    assert_allclose(design.response, data["y"] / data["z"])


def test_a_transform_used_twice_keeps_both_states():
    data = table()
    design = build_design("y ~ I(center(x) * center(x))", data)
    assert_allclose(design.spec.apply(data[:2]).fixed.toarray(), design.fixed.toarray()[:2])


def test_labels_with_colons_do_not_collide():
    data = pd.DataFrame({"y": [1, 2, 3], "a": ["x:y", "x", "x"], "b": ["z", "y:z", "z"]})
    design = build_design("y ~ (1 | a/b)", data)
    assert [g.label for g in design.spec.groups] == ["a", "a:b"]
    assert design.spec.groups[1].levels.tolist() == [("x", "y:z"), ("x", "z"), ("x:y", "z")]
    new = design.spec.apply({"a": ["x:y", "x:y"], "b": ["z", "y:z"]})
    assert [g.codes.tolist() for g in new.groups] == [[1, 1], [2, -1]]


def test_independent_columns_of_a_factor():
    (group,) = build_design("y ~ (b || c)", table()).spec.groups
    assert (group.columns, group.blocks) == (("Intercept", "b[T.u]", "b[T.v]"), ((0,), (1,), (2,)))


SPELLINGS = [[1, 2, 30], [1.0, 2.0, 30.0], ["1", "2", "30"], pd.Categorical([1, 2, 30], [30, 2, 1])]


@pytest.mark.parametrize("fitted", SPELLINGS)
@pytest.mark.parametrize("new", SPELLINGS)
def test_ids_match_across_spellings(fitted, new):
    design = build_design("y ~ C(g) + (1 | g)", {"y": [0, 1, 2], "g": fitted})
    again = design.spec.apply({"g": new})
    assert again.groups[0].codes.tolist() == design.groups[0].codes.tolist()
    assert_allclose(again.fixed.toarray(), design.fixed.toarray())


def test_ids_are_never_silently_all_new():
    spec = build_design("y ~ (1 | g)", {"y": [0, 1], "g": ["01001", "2A004"]}).spec
    assert spec.apply({"g": [1001]}).groups[0].codes.tolist() == [0]
    with pytest.raises(errors.DataError, match="written otherwise"):
        spec.apply({"g": ["1001"]})
    with pytest.warns(errors.DataWarning, match="case or spaces"):
        spec.apply({"g": ["2a004 ", "01001"]})
    with pytest.warns(errors.DataWarning, match="another kind"):
        spec.apply({"g": [5]})


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x:(1 | c)", r"stands alone[\s\S]*\n {13}\^"),
        ("y ~ x | c", "stands alone"),
        ("y ~ (1 | c", "never closed"),
        ("y ~ x + 1 | c)", "no partner"),
        ("y ~ log(x", "cannot be read"),
        ("y ~ flagg", r"Did you mean 'flag'\?\n.*\n {8}\^"),
        ("y ~ (1 | cc)", "Did you mean 'c'"),
        ("y ~ lg(z)", "Did you mean 'log'"),
        ("y ~ I(k^2)", r"write \*\*"),
        ("y ~ (1 | a + b)", "joined by"),
        ("y ~ (1 | )", "joined by"),
        ("y ~ (1 | c) + (x | c)", "distinct columns"),
        ("y ~ x:offset(z)", "by itself"),
        ("y ~ x +", "ends with"),
        ("~ x", "needs a response"),
        ("y ~ x ~ z", "one ~"),
        ("cbind(y) ~ x", "two counts"),
        ("a ~ x", "must be numeric, but it holds 'p', 'q'"),
        ("y ~ log(y)", r"'log\(y\)' is infinite or undefined in \d+ rows"),
        ("y ~ .", "name the columns"),
    ],
)
def test_bad_formulas_are_refused(formula, message):
    with pytest.raises(errors.HGLMError, match=message):
        build_design(formula, table())


@pytest.mark.parametrize(
    ("formula", "value", "options", "message"),
    [
        ("k ~ x", 0.0, {"exposure": "z"}, r"zero exposure.* in 1 row \(first at index 5\)"),
        ("k ~ offset(log(z))", 0.0, {}, "zero exposure"),
        ("k / z ~ x", 0.0, {"weights": "z"}, "a loss with no exposure"),
        ("k ~ x", -1.0, {"weights": "z"}, "'z' is negative in 1 row"),
        ("k ~ z", np.inf, {}, "'z' is infinite"),
        ("k ~ scale(z)", np.inf, {}, "'z' is infinite in 1 row"),
        ("z ~ x", np.inf, {}, "'z' is infinite"),
        ("k ~ x", 1.0, {"weights": np.ones(3)}, "120 rows"),
        ("k ~ x", 1.0, {"weights": table()["z"][::-1]}, "another index"),
    ],
)
def test_bad_values_are_refused(formula, value, options, message):
    data = table()
    data.loc[5, "z"] = value
    with pytest.raises(errors.DataError, match=message):
        build_design(formula, data, **options)


@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ x", {"exposure": "z"}), ("y ~ offset(log(z))", {}), ("y / z ~ x", {"weights": "z"})],
)
def test_no_exposure_and_no_loss_is_no_row(formula, options):
    data = table()
    data.loc[5, ["y", "z"]] = 0
    assert build_design(formula, data, **options).index.equals(data.index.drop(5))


@pytest.mark.parametrize(
    ("formula", "options", "change", "message"),
    [
        ("y ~ c", {}, {"c": "Z"}, "'c' has no level 'Z'"),
        ("y ~ x", {}, {"x": "Z"}, "'x' must be numeric"),
        ("y ~ bs(x, df=4)", {}, {"x": 9.0}, "'x' goes beyond.*extrapolation="),
        ("y ~ I(x - x.mean())", {}, {}, "depends on all rows"),
        ("y ~ x", {"offset": np.zeros(120)}, {}, "offset= was an array"),
    ],
)
def test_bad_new_data(formula, options, change, message):
    spec = build_design(formula, table(), **options).spec
    with pytest.raises(errors.HGLMError, match=message):
        spec.apply(table().assign(**change))


@pytest.mark.filterwarnings("ignore::hglm.errors.DataWarning")
def test_a_factor_given_as_numbers_is_not_copied_into_its_dummies():
    with pytest.raises(errors.DataError, match="no level"):
        build_design("y ~ c", table()).spec.apply(table().assign(c=1.5))
