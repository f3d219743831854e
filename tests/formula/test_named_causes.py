"""Refusals and warnings of a formula name their true cause."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hglm
from hglm.errors import AliasingWarning, FormulaError, ModelError

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {
        "a": RNG.choice(list("pqr"), 300),
        "b": RNG.choice(list("uv"), 300),
        "x": RNG.normal(size=300),
        "g": RNG.integers(12, size=300),
        "y": RNG.poisson(4, 300) * (RNG.random(300) > 0.3),
    }
)
GAPPED = ROWS.query("a != 'r' or b != 'v'")


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("cs(0 + a | g)", r"wrapped in cs\(\).*\(1 \| g/f\)"),
        ("diag(1 + log(x) || g)", r"wrapped in diag\(\).*independent"),
        ("exp(0 + x | g)", "Matern"),
        ("toep(0 + a | g)", r"wrapped in toep\(\).*random="),
        ("cut(x, 5, shape='increasing')", "no option shape=; it has breaks, right, labels.*monot"),
        ("C(a, ref='q')", "no option ref=; it has contrasts, levels"),
        ("bs(x, k=5)", "no option k=; it has df"),
    ],
)
def test_a_wrapper_or_an_option_that_does_not_exist(term, message):
    with pytest.raises(FormulaError, match=message):
        hglm.fit(f"y ~ {term}", ROWS)


@pytest.mark.parametrize("call", ["I", "C", "own"])
def test_a_bar_in_a_known_function_means_or(call):
    fit = hglm.fit(f"y ~ {call}((x > 1) | (a == 'p'))", ROWS, context={"own": np.asarray})
    either = (ROWS["x"] > 1) | (ROWS["a"] == "p")
    assert_allclose(fit.predict(), ROWS.groupby(either)["y"].transform("mean"))


@pytest.mark.parametrize("options", [{"weights": "claims"}, {"hurdle": "~ 1"}])
def test_ten_claims_are_too_few_for_many_columns(options):
    rows = ROWS.assign(claims=1 * (ROWS.index < 10), amount=lambda d: d["claims"] * np.exp(d["x"]))
    with pytest.raises(ModelError, match=r"too few rows for \d+ fixed.*all 10 rows.*fewer terms"):
        hglm.fit("amount ~ a * b + C(g) + x", rows, family="gamma", **options)


def test_an_aliased_column_is_named_with_its_partners():
    with pytest.warns(AliasingWarning) as caught:
        hglm.fit("y ~ a * b + x + I(3 + x / 7)", GAPPED)
    causes = "I(3 + x / 7) is aliased with Intercept, x; a[T.r]:b[T.v] is zero in every row."
    assert causes in str(caught[0].message)


@pytest.mark.parametrize("role", ["inflation", "hurdle"])
def test_an_empty_cell_in_the_zero_formula_is_dropped(role, tmp_path):
    with pytest.warns(AliasingWarning) as caught:
        fit = hglm.fit("y ~ a * b", GAPPED, family="poisson", **{role: "~ a * b"})
    assert sum(f"of the {role} formula" in str(x.message) for x in caught) == 1
    assert "log odds of zero[a[T.r]:b[T.v]]" in str(fit.summary())
    fit.save(tmp_path / "fit.json")
    cells = GAPPED.groupby(["a", "b"])["y"].transform("mean")
    assert_allclose(hglm.load(tmp_path / "fit.json").predict(GAPPED), cells, rtol=0.01)


def test_a_cell_that_only_the_zero_formula_lacks_has_no_prediction():
    with pytest.warns(AliasingWarning, match="zero in every row"):
        fit = hglm.fit("y ~ a", GAPPED, family="poisson", inflation="~ a * b")
    with pytest.warns(AliasingWarning, match="do not determine"):
        predicted = fit.predict({"a": ["r", "r"], "b": ["u", "v"]})
    assert predicted.isna().tolist() == [False, True]
