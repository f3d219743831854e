"""Levels are shown with P2 before P10, while the coefficients keep R's coding."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import hglm
from hglm.formula.labels import Labels

NATURAL = ["P2", "P9", "P10", "P11"]
ALPHABETICAL = ["P10", "P11", "P2", "P9"]


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    codes = rng.integers(4, size=50)
    return pd.DataFrame({"f": np.array(NATURAL)[codes], "y": codes + rng.normal(size=50)})


@pytest.mark.parametrize(
    "labels",
    [
        ["A2", "A10", "B1"],
        ["0.5", "1.25", "1.5", "10"],
        ["500 to 1,000", "1,000 to 5,000", "10,000 and over"],
        ["01001", "2A004", "75001"],
        ["5-9", "10-14", "Other"],
        ["A", "A 1", "A1", "A1b2", "A1b10", "AB"],
    ],
)
def test_numbers_within_labels_are_compared_as_numbers(labels):
    values = [*labels[::-1], None]
    found = Labels.of(pd.Series(values)).in_natural_order()
    assert found.levels.tolist() == labels
    assert found.codes.tolist() == [*range(len(labels))[::-1], -1]


@pytest.mark.parametrize("term", ["f", "C(f, Sum)", "0 + f"])
def test_coefficients_are_those_of_statsmodels(rows, term):
    fit = hglm.fit(f"y ~ {term}", rows, method="ML")
    expected = smf.ols(f"y ~ {term}", rows).fit()
    assert fit.params.index.tolist() == expected.params.index.tolist()
    assert_allclose(fit.params, expected.params)
    assert fit.relativities("f").index.tolist() == NATURAL
    means = rows.groupby("f")["y"].mean()[NATURAL]
    assert_allclose(fit.marginal_means("f")["estimate"], means)
    assert_allclose(fit.tariff().predict({"f": NATURAL}), means)


def test_random_effects_and_totals(rows):
    fit = hglm.fit("y ~ (1 | f)", rows)
    assert fit.random_effects["f"].index.tolist() == NATURAL
    assert fit.relativities("f")["effect"].is_monotonic_increasing
    assert fit.predict_total(rows, by="f").index.tolist() == NATURAL


@pytest.mark.parametrize("term", ["f", "C(f, Sum)", "(1 | f)"])
@pytest.mark.parametrize(
    ("categories", "ordered", "shown"),
    [
        (ALPHABETICAL, True, ALPHABETICAL),
        (NATURAL[::-1], False, NATURAL[::-1]),
        (ALPHABETICAL, False, NATURAL),
    ],
)
def test_an_order_that_the_user_chose_is_kept(rows, term, categories, ordered, shown):
    rows = rows.assign(f=pd.Categorical(rows["f"], categories, ordered))
    assert hglm.fit(f"y ~ {term}", rows, method="ML").relativities("f").index.tolist() == shown


def test_listed_levels_keep_their_order(rows):
    fit = hglm.fit(f"y ~ C(f, levels={ALPHABETICAL})", rows)
    assert fit.relativities("f").index.tolist() == ALPHABETICAL
