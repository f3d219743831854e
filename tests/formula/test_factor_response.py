"""A factor with two levels as a binomial response, against the same response as 0 and 1."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hglm
from hglm.errors import DataError, MissingDataWarning

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.normal(size=400), "g": np.arange(400) % 8})
DATA["k"] = RNG.binomial(1, 1 / (1 + np.exp(-DATA["x"] - DATA["g"] / 3 + 1)))
TEXT = DATA.assign(k=np.array(["no", "yes"])[DATA["k"]])
FORMULA = "k ~ x + (1 | g)"


def fit(data, formula=FORMULA):
    return hglm.fit(formula, data, family="binomial")


@pytest.mark.parametrize(
    "levels",
    [
        pd.Index(["no", "Yes"]),
        pd.Index(["FALSE", "TRUE"]),
        pd.Categorical(["stayed", "left"], ["unused", "stayed", "left"]),
        pd.Categorical([1, 2]),
    ],
)
def test_the_second_level_is_the_event(levels):
    data = DATA.assign(k=pd.Series(levels[DATA["k"].to_numpy()]).mask(DATA.index == 0))
    with pytest.warns(MissingDataWarning):
        found = fit(data)
    assert_allclose(found.params, fit(DATA[1:]).params)
    assert f"{levels[1]} (against {levels[0]})" in str(found.summary())


def test_new_rows_keep_the_coding():
    spec = fit(TEXT)._spec
    new = TEXT[:2].assign(k=pd.Categorical(["yes", "no"], ["yes", "no"]))
    assert spec.apply(new, response=True).response.tolist() == [1, 0]
    assert spec.apply(new[:1], response=True).response.tolist() == [1]
    with pytest.raises(DataError, match="holds 'maybe'"):
        spec.apply(new.assign(k="maybe"), response=True)


def test_other_ways_in():
    expected = fit(DATA).params
    assert_allclose(fit(TEXT, "factor(k) ~ x + (1 | g)").params, expected)
    parted = dd.from_pandas(TEXT.sort_values("k", ignore_index=True), npartitions=4)
    assert_allclose(fit(parted).params, expected, rtol=1e-5)
    arrays = hglm.HGLM(TEXT["k"], np.c_[np.ones(400), DATA["x"]], DATA["g"], family="binomial")
    assert_allclose(arrays.fit().params, expected, rtol=1e-5)


def test_cross_validation():
    text, numbers = (
        hglm.compare.cross_validate({"m": FORMULA}, data, folds=2, family="binomial", seed=0)
        for data in (TEXT, DATA)
    )
    assert_allclose(text.predictions, numbers.predictions)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_other_families_refuse_text(family):
    with pytest.raises(DataError, match="must be numeric"):
        hglm.fit(FORMULA, TEXT, family=family)


@pytest.mark.parametrize("labels", [["a", "b", "c"], ["yes"], ["yes", "YES"], ["0", "?"]])
def test_other_text_is_refused(labels):
    with pytest.raises(DataError, match="must be numeric"):
        fit(DATA.assign(k=np.resize(labels, 400)))
