"""Intervals and totals past the ends of a series, against dense kriging."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hglm

Z = stats.norm.ppf(0.975)
RNG = np.random.default_rng(3)
T = np.repeat([0, 1, 2, 4, 5, 6, 7], [2, 4, 3, 5, 2, 3, 4])
DATA = pd.DataFrame({"t": T, "x": RNG.uniform(0.5, 2, len(T))})
DATA["y"] = np.sin(T / 2) + RNG.normal(0, 0.4, len(T))
NEW = pd.DataFrame({"t": [8, 8, 9, 12, -1, -3, 3, 7], "x": np.linspace(0.4, 2.5, 8)})
NEW["part"] = list("aaabbaab")
LAMBDA, PHI = 0.3, 0.2


def covariance(name, t):
    """That of the effects, with a wide prior on what has none: the level, and a walk's trend."""
    if name.startswith("AR1"):
        rho = -0.6 if "negative" in name else 0.7
        return hglm.AR1(rho=rho), LAMBDA * rho ** np.abs(t[:, None] - t), np.ones((len(t), 1))
    order = int(name[-1])
    steps = np.linalg.matrix_power(np.tri(20), order)[t + 4]
    return hglm.RandomWalk(order), LAMBDA * steps @ steps.T, np.vander(t, order)


def kriged(prior, flat, y, noise):
    """Give the mean and the covariance of the new rows' η, with a flat prior on some columns."""
    n = len(y)
    system = np.block(
        [[prior[:n, :n] + np.diag(noise), flat[:n]], [flat[:n].T, np.zeros((flat.shape[1],) * 2)]]
    )
    right = np.vstack([prior[:n, n:], flat[n:].T])
    weights = np.linalg.solve(system, right)
    return y @ weights[:n], prior[n:, n:] - right.T @ weights


@pytest.mark.parametrize("name", ["AR1", "AR1 negative", "AR1 slope", "walk 1", "walk 2"])
def test_a_linear_forecast_has_krigings_errors(name, tmp_path):
    rows = pd.concat([DATA, NEW])
    structure, prior, flat = covariance(name, rows["t"].to_numpy())
    formula = "y ~ (1 | t)"
    if "slope" in name:
        formula, prior = "y ~ (0 + x | t)", prior * np.outer(rows["x"], rows["x"])
    fit = hglm.fit(formula, DATA, random=structure, fixed={"t": LAMBDA, "scale": PHI})
    mean, errors = kriged(prior, flat, DATA["y"].to_numpy(), np.full(len(T), PHI))
    fit.save(tmp_path / "model.json", intervals=True)
    for model in (fit, hglm.load(tmp_path / "model.json")):
        band = model.predict_interval(NEW)
        assert_allclose(band["mean"], mean, atol=1e-4)
        assert_allclose(band["upper"], mean + Z * np.sqrt(errors.diagonal()), atol=1e-3)
    assert_allclose(fit.predict(NEW, "mode"), mean, atol=1e-4)
    band = fit.predict_interval(NEW, "prediction")
    assert_allclose(band["lower"], mean - Z * np.sqrt(errors.diagonal() + PHI), atol=1e-3)
    adder = pd.get_dummies(NEW["part"]).to_numpy(float)
    totals = fit.predict_total(NEW, by="part")
    assert_allclose(totals["estimation_se"] ** 2, np.diag(adder.T @ errors @ adder), rtol=1e-3)
    assert_allclose(totals["process_se"] ** 2, PHI * adder.sum(axis=0))


@pytest.mark.parametrize("name", ["AR1", "walk 1"])
def test_a_total_of_future_claims_has_lognormal_innovations(name):
    data = DATA.assign(y=np.rint(20 * np.exp(DATA["y"])))
    new = pd.DataFrame({"t": [8, 8, 10]})
    structure, prior, flat = covariance(name, np.r_[T, new["t"]])
    fit = hglm.fit("y ~ (1 | t)", data, family="poisson", random=structure, fixed={"t": LAMBDA})
    errors = kriged(prior, flat, np.zeros(len(T)), 1 / fit.fittedvalues.to_numpy())[1]
    last = len(T) - 1
    if name == "AR1":
        future = prior[last + 1 :, last + 1 :] - np.outer(*[prior[last, last + 1 :]] * 2) / LAMBDA
    else:
        future = prior[last + 1 :, last + 1 :] - prior[last, last]
    mean = fit.predict(new).to_numpy()
    total = fit.predict_total(new).iloc[0]
    expected = mean @ (errors - future + np.expm1(future)) @ mean
    assert_allclose(total["estimation_se"] ** 2, expected, rtol=1e-3)
    assert_allclose(total["process_se"] ** 2, mean.sum())
    band = fit.predict_interval(new)
    width = np.log(band["upper"] / band["lower"])
    assert_allclose(width, 2 * Z * np.sqrt(errors.diagonal()), rtol=1e-3)
