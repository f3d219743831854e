"""cut(), against pandas."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from simulate import portfolio

import hglm
from hglm import errors

DATA = portfolio("gaussian", n=2_000)


@pytest.mark.parametrize("right", [True, False])
def test_bands_are_those_of_pandas_with_open_ends(right):
    fit = hglm.fit(f"y ~ cut(g, [5, 10, 20], right={right})", DATA)
    bands = pd.cut(DATA["g"], [-np.inf, 5, 10, 20, np.inf], right=right)
    assert_allclose(fit.predict(DATA), DATA.groupby(bands, observed=True)["y"].transform("mean"))
    assert_allclose(fit.predict({"g": [-99, 99]}), fit.predict({"g": [0, 24]}))


def test_labels_and_empty_bands():
    def labels(call):
        return list(hglm.fit(f"y ~ {call}", DATA).relativities("g").index)

    assert labels("cut(g, [-5, 5, 5.5, 10, 99])") == ["up to 5", "over 5 to 10", "over 10"]
    assert labels("cut(g, [5, 10], right=False)") == ["under 5", "5 to under 10", "10 and over"]
    assert labels("cut(g, [5], labels=['young', 'old'])") == ["young", "old"]


@pytest.mark.parametrize("right", [True, False])
def test_bands_of_equal_exposure_are_remembered_and_learnt_from_partitions(right, tmp_path):
    data = DATA.assign(e=np.exp(DATA["x"]))
    formula = f"y ~ cut(x, 5, right={right}) + cut(g, [3, 9])"
    fit = hglm.fit(formula, data, exposure="e")
    exposure = fit.relativities("x")["exposure"]
    assert_allclose(exposure, data["e"].sum() / 5, rtol=0.05)
    assert max(map(len, exposure.index)) <= len("1.234 to under 1.2345")
    fit.save(tmp_path / "model.json")
    assert_allclose(hglm.load(tmp_path / "model.json").predict(data[:3]), fit.predict(data)[:3])
    parted = hglm.fit(formula, dd.from_pandas(data, 4), exposure="e")
    pd.testing.assert_series_equal(parted.params, fit.params)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("cut(g, [9, 3])", "increasing breaks"),
        ("cut(g, 2.5)", "increasing breaks"),
        ("cut(g, 1)", "from 2 to"),
        ("cut(g, [99])", "every row in one band"),
        ("cut(g, [5, 9], labels=['a', 'b'])", "3 distinct labels"),
        ("cut(f, 3)", "not dates or labels"),
    ],
)
def test_what_is_refused(call, message):
    with pytest.raises(errors.HGLMError, match=message):
        hglm.fit(f"y ~ {call}", DATA)
