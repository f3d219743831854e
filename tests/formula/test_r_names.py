"""R's names work or point at ours, and cubic splines have no aliased column."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from numpy.testing import assert_allclose

import hglm
from hglm.errors import FormulaError, ModelError
from hglm.families import make_family
from hglm.formula import build_design

X = np.linspace(0.1, 2.9, 40)
DATA = pd.DataFrame({"x": X, "k": np.arange(40) % 3, "y": np.sin(7 * X)})


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("sin(x)", np.sin(X)),
        ("I(cos(x) + tan(x))", np.cos(X) + np.tan(X)),
        ("log1p(expm1(x))", X),
        ("floor(x)", X // 1),
        ("ceiling(x)", X // 1 + 1),
        ("pmin(x, 2, k)", [min(x, 2, k) for x, k in zip(X, DATA["k"], strict=True)]),
        ("pmax(x, 1)", X.clip(1)),
        ("ifelse(x > 1, x, 0)", X * (X > 1)),
        ("ifelse(x > 1, 'old', 'new')", X > 1),
        ("factor(k)", DATA["k"] == 2),
    ],
)
def test_functions_are_evaluated_and_saved(term, expected, tmp_path):
    assert_allclose(build_design(f"y ~ {term}", DATA).fixed.toarray()[:, -1], expected)
    fit = hglm.fit(f"y ~ {term}", DATA)
    fit.save(tmp_path / "model.json")
    assert_allclose(hglm.load(tmp_path / "model.json").predict(DATA), fit.predict())


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("ns(x, df=3)", r"cr\(x"),
        ("as.factor(k)", r"C\(x\)"),
        ("relevel(k, ref=2)", "contr.treatment"),
        ("factor(k, [2, 1, 0])", "levels="),
        ("sin(x, k)", "takes 1 argument"),
        ("sqr(x)", "Did you mean 'sqrt'"),
    ],
)
def test_other_functions_point_at_ours(term, message):
    with pytest.raises(FormulaError, match=message):
        build_design(f"y ~ {term}", DATA)


@pytest.mark.parametrize("term", ["sum(x)", "logit(x)", "rank(x)", "cbrt(x)", "wage", "sex"])
def test_nothing_unrelated_is_suggested(term):
    with pytest.raises(FormulaError) as caught:
        build_design(f"y ~ {term}", DATA.assign(age=1))
    assert "Did you mean" not in str(caught.value)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("nbinom2", "negative_binomial"),
        ("negative.binomial", "negative_binomial"),
        ("Gamma", "gamma"),
        ("inverse.gaussian", "inverse_gaussian"),
        ("poisson()", "poisson"),
    ],
)
def test_families(theirs, ours):
    assert make_family(theirs).name == ours


@pytest.mark.parametrize(
    ("name", "message"),
    [("lognormal", "gaussian"), ("Gamma(link=log)", "link="), ("multinomial", "'. The choices")],
)
def test_families_that_we_lack(name, message):
    with pytest.raises(ModelError, match=message):
        make_family(name)


@pytest.mark.parametrize(
    "right", ["cr(x, df=4)", "0 + cr(x, df=4)", "cc(x, df=4)", "C(k) * cr(x, 4)"]
)
def test_cubic_splines_span_the_same_curves_with_no_alias(right):
    columns = model_matrix(right, DATA).to_numpy()
    fit = hglm.fit(f"y ~ {right}", DATA)
    assert len(fit.params.dropna()) == len(fit.params) == np.linalg.matrix_rank(columns)
    least_squares = columns @ np.linalg.lstsq(columns, DATA["y"], rcond=1e-10)[0]
    assert_allclose(fit.predict(DATA), least_squares, atol=1e-7)
    parted = hglm.fit(f"y ~ {right}", dd.from_pandas(DATA, npartitions=3))
    pd.testing.assert_series_equal(parted.params, fit.params, atol=1e-7)
