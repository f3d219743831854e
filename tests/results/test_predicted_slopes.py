"""Predictions along a numeric random slope under a log link, against integration on a grid."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import hglm

COVARIANCE = np.array([[0.25, 0.06], [0.06, 0.09]])
N_LEVELS = 30
NEW = pd.DataFrame({"g": np.arange(N_LEVELS).repeat(3), "x": [-2.0, 0.0, 2.5] * N_LEVELS})


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(3)
    g = np.arange(N_LEVELS).repeat(rng.integers(2, 7, N_LEVELS))
    x = rng.normal(0.3, 1, len(g))
    effects = rng.multivariate_normal([0, 0], COVARIANCE, N_LEVELS, method="cholesky")[g]
    counts = rng.poisson(np.exp(-0.5 + effects[:, 0] + (0.2 + effects[:, 1]) * x))
    return pd.DataFrame({"g": g, "x": x, "y": counts, "parent": g // 3})


@pytest.fixture(scope="module")
def fit(rows):
    return hglm.fit("y ~ x + (1 + x | g)", rows, family="poisson", fixed={"g": COVARIANCE})


def test_predictions_are_posterior_means_at_every_value_of_the_covariate(fit, rows):
    axis = np.linspace(-2.5, 2.5, 61)
    grid = np.stack(np.meshgrid(axis, 0.6 * axis), axis=-1).reshape(-1, 2)
    intercepts, slopes = (fit.params.to_numpy() + grid).T
    eta = intercepts + np.outer(rows["x"], slopes)
    by_row = pd.DataFrame(rows[["y"]].to_numpy() * eta - np.exp(eta))
    prior = stats.multivariate_normal(cov=COVARIANCE).logpdf(grid)
    posterior = special.softmax(by_row.groupby(rows["g"]).sum().to_numpy() + prior, axis=1)
    means = np.exp(intercepts + np.outer(NEW["x"], slopes))
    assert_allclose(fit.predict(NEW), (posterior[NEW["g"]] * means).sum(axis=1), rtol=0.02)


def test_the_tariff_has_a_table_for_the_square(fit):
    tariff = fit.tariff()
    assert list(tariff.per_unit) == ["x", "(x | g)", "(x * x | g)"]
    with_unseen = pd.concat([NEW, NEW.assign(g=-1)], ignore_index=True)
    assert_allclose(tariff.predict(with_unseen), fit.predict(with_unseen))


@pytest.mark.parametrize("terms", ["(1 + x || g)", "(1 + x | parent) + (1 + x | g)"])
def test_slopes_whose_errors_cancel_with_another_terms_stay_log_linear(terms, rows):
    held = {"g": np.diag([0.25, 0.09])} | ({"parent": COVARIANCE} if "parent" in terms else {})
    fit = hglm.fit(f"y ~ x + {terms}", rows, family="poisson", fixed=held)
    low, middle, high = fit.predict({"g": [4] * 3, "parent": [1] * 3, "x": [-2, 0, 2]})
    assert_allclose(low * high, middle**2)
