"""A boolean is one column under its own name, and a factor in tests, means and curves."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hglm
from hglm.errors import AliasingWarning


def flagged():
    rng = np.random.default_rng(0)
    a, b, s = np.indices((2, 2, 10)).reshape(3, -1)
    y = (2 * a - 1) * (2 * b - 1) + rng.normal(0, 1, 40) + rng.normal(0, 1, 10)[s]
    return pd.DataFrame({"a": np.array(["p", "q"])[a], "b": b == 1, "s": s, "y": y})


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    x = rng.random(120)
    urban = rng.random(120) < 0.4
    y = np.where(urban, np.sin(6 * x), 3 * x) + rng.normal(0, 0.2, 120)
    return pd.DataFrame({"x": x, "urban": urban, "f": rng.choice(list("pqr"), 120), "y": y})


def test_tests_and_means_are_those_of_lmertest_and_emmeans(tmp_path):
    fit = hglm.fit("y ~ a * b + (1 | s)", flagged())
    fit.save(tmp_path / "fit.json")
    for model in (fit, hglm.load(tmp_path / "fit.json")):
        assert list(model.params.index) == ["Intercept", "a[T.q]", "b", "a[T.q]:b"]
        assert_allclose(model.anova().loc["a", "F"], 0.8418, rtol=1e-3)
        assert_allclose(model.marginal_means("b")["estimate"], [0.930, 0.723], atol=1e-3)
    with pytest.warns(AliasingWarning, match="tests of a, b are at the base"):
        fit.wald_test_terms()


@pytest.mark.parametrize("flag", ["urban", "nullable", "I(share > 0.5)"])
def test_a_boolean_agrees_with_the_same_factor_as_text(rows, flag):
    rows = rows.assign(
        text=rows["urban"].astype(str),
        nullable=rows["urban"].astype("boolean"),
        share=rows["urban"] * 0.9,
    )
    fit, text = (hglm.fit(f"y ~ {name} * (f + x)", rows) for name in (flag, "text"))
    for kind in (2, 3):
        assert_allclose(fit.anova(kind), text.anova(kind), rtol=1e-5)
    assert_allclose(fit.marginal_means("f"), text.marginal_means("f"), rtol=1e-5)
    assert_allclose(fit.pairwise(flag, by="f"), text.pairwise("text", by="f"), rtol=1e-5)


def test_ones_and_zeros_stay_a_number(rows):
    rows = rows.assign(urban=1 * rows["urban"])
    fit = hglm.fit("y ~ urban + f", rows)
    at_mean = fit.predict({"urban": rows["urban"].mean(), "f": list("pqr")})
    assert_allclose(fit.marginal_means("f")["estimate"], at_mean)


def test_a_step_in_a_covariate_follows_that_covariate(rows):
    fit = hglm.fit("y ~ x + I(x > 0.8) + f", rows)
    at_mean = fit.predict({"x": rows["x"].mean(), "f": list("pqr")})
    assert_allclose(fit.marginal_means("f")["estimate"], at_mean)


def test_a_boolean_that_is_also_in_a_product_is_averaged(rows):
    fit = hglm.fit("y ~ urban + I(urban * x) + f", rows)
    beta = fit.params
    product = beta["I(urban * x)"] * rows["urban"].mean() * rows["x"].mean()
    expected = beta["Intercept"] + beta["urban"] / 2 + product
    assert_allclose(fit.marginal_means("f").loc["p", "estimate"], expected)


def test_a_smooth_by_a_boolean_has_a_curve_for_each_value(rows, tmp_path):
    fit = hglm.fit("y ~ s(x, by=urban, k=8)", rows)
    factor = hglm.fit("y ~ s(x, by=C(urban), k=8)", rows)
    assert list(fit.params.index[:2]) == ["Intercept", "urban"]
    assert_allclose(fit.predict({"x": [0.1, 0.9], "urban": False}), [0.3, 2.7], atol=0.15)
    assert_allclose(fit.marginal_means("urban"), factor.marginal_means("urban"), rtol=1e-5)
    fit.save(tmp_path / "fit.json")
    partitioned = hglm.fit(fit.formula, dd.from_pandas(rows, 2))
    for model in (fit, fit.tariff(rows), hglm.load(tmp_path / "fit.json"), partitioned):
        assert_allclose(model.predict(rows), factor.predict(rows), atol=1e-4)
