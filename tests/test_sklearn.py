"""The scikit-learn estimator."""

import inspect

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from simulate import options, portfolio
from sklearn.base import clone
from sklearn.metrics import r2_score
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import check_estimator

import hglm
from hglm.errors import DataError, MissingDataWarning
from hglm.sklearn import EXPECTED_FAILED_CHECKS, HGLMRegressor

DATA = portfolio("gaussian")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.skipif(
    "on_fail" not in inspect.signature(check_estimator).parameters, reason="needs scikit-learn 1.6"
)
def test_only_the_listed_checks_fail():
    results = check_estimator(HGLMRegressor(), on_fail=None)
    failed = {result["check_name"] for result in results if result["status"] == "failed"}
    assert failed == set(EXPECTED_FAILED_CHECKS)


def test_every_option_of_fit_is_there():
    options = set(inspect.signature(hglm.fit).parameters) - {"data"}
    assert options <= set(HGLMRegressor().get_params())
    shared = {"offset": "w", "context": {"k": 2}, "threads": 1}
    found = HGLMRegressor("I(k * x)", **shared).fit(DATA[["x", "w"]], DATA["y"])
    expected = hglm.fit("y ~ I(k * x)", DATA, **shared).predict(DATA)
    assert_allclose(found.predict(DATA[["w", "x"]]), expected)


def test_the_number_of_columns_is_checked():
    columns = DATA[["x", "w", "y"]].to_numpy()
    with pytest.raises(DataError, match="X has 3 features"):
        HGLMRegressor().fit(columns[:, :2], DATA["y"]).predict(columns)


@pytest.mark.parametrize("convert", [pl.DataFrame, lambda x: pl.DataFrame(x).to_arrow()])
def test_long_ids_with_a_gap(convert):
    ids = [10**17 + k for k in range(20)]
    table = convert({"g": [*ids * 3, None]})
    y = np.arange(61) % 20 + np.random.default_rng(0).normal(size=61)
    with pytest.warns(MissingDataWarning):
        estimator = HGLMRegressor("(1 | g)").fit(table, y)
    assert estimator.result_.random_effects["g"].index.tolist() == ids
    assert len(set(estimator.predict(table))) == 21


def test_a_pipeline_scores_as_the_plain_fit_does():
    data = portfolio()
    estimator = HGLMRegressor("z + (1 | g)", family="poisson", weights="w")
    pipeline = make_pipeline(
        FunctionTransformer(lambda d: d.assign(z=2 * d["x"])), clone(estimator)
    )
    scores = cross_val_score(pipeline, data.drop(columns="y"), data["y"], cv=KFold(3))
    fit = hglm.fit("y ~ x + (1 | g)", data[100:], **options("poisson"))
    assert_allclose(scores[0], r2_score(data["y"][:100], fit.predict(data[:100])), rtol=1e-6)
    plain = HGLMRegressor().fit(data[["x"]].to_numpy(), data["y"], sample_weight=data["w"])
    assert_allclose(plain.result_.params, hglm.fit("y ~ x", data, weights="w").params)
