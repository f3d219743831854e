"""Ordinal fits on separated responses, and on input that R's and scikit-learn's users write."""

import numpy as np
import pytest
from pytest import approx
from ratings import chances, fit_ordinal, ratings

from hglm.errors import DataError, HGLMWarning, SeparationWarning
from hglm.sklearn import HGLMRegressor

DATA = ratings()
IS_TREATED = DATA["f"] == "b"


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("step", [1, 2])
def test_levels_that_share_at_most_one_category_are_separated(step, link):
    data = DATA.assign(y=DATA["y"] % 2 + step * IS_TREATED)
    with pytest.warns(SeparationWarning, match=r"estimate: the thresholds, f\[T.b\]\."):
        fit_ordinal("y ~ x + f", data, link=link)


def test_levels_that_share_two_categories_are_not_separated():
    fit = fit_ordinal("y ~ x + f", DATA.assign(y=DATA["y"] % 3 + IS_TREATED))
    assert (fit.bse < 1).all()


def test_a_number_that_decides_the_category_is_separated():
    x = np.linspace(-2, 2, 600)
    data = {"x": x, "y": np.searchsorted([-0.5, 0.5], x)}
    with pytest.warns(SeparationWarning, match="x"):
        fit = fit_ordinal("y ~ x", data)
    assert np.abs(fit.residuals("pearson")).max() < 0.5


def test_random_effects_that_decide_the_category_are_named():
    data = DATA.assign(y=DATA["g"] % 3)
    with pytest.warns(HGLMWarning) as caught:
        fit_ordinal("y ~ (1 | g)", data)
    assert any("effects of 'g' separate" in str(x.message) for x in caught)


def test_separation_leaves_the_other_coefficients_their_degrees_of_freedom():
    with pytest.warns(SeparationWarning):
        fit = fit_ordinal("y ~ x + f + (1 | g)", DATA.assign(y=DATA["y"] % 2 + IS_TREATED))
    assert fit.df["x"] > 100


@pytest.mark.parametrize("response", ["factor(stars)", "C(stars)"])
def test_numbers_written_as_a_factor_are_in_numerical_order(response):
    fit = fit_ordinal(f"{response} ~ 1", DATA.assign(stars=2.5 * DATA["y"]))
    assert fit.categories == [2.5, 5, 7.5, 10, 12.5]
    assert chances(fit.thresholds, 0.0) == approx(np.bincount(DATA["y"])[1:] / len(DATA), rel=1e-4)


def test_a_new_category_is_refused_as_such():
    fit = fit_ordinal("y ~ x + (1 | g)", DATA)
    with pytest.raises(DataError, match="category that some fitted row had"):
        fit.update(DATA[:3].assign(y=6))


def test_scikit_learn_keeps_the_order_of_a_bare_categorical():
    model = HGLMRegressor("1", family="ordinal").fit(DATA[["x"]], DATA["label"].array)
    shares = np.bincount(DATA["y"])[1:] / len(DATA)
    assert model.predict_proba(DATA[["x"]])[0] == approx(shares, rel=1e-4)
