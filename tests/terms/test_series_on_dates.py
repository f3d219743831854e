"""AR1 and random walks on day numbers, dates, durations and periods."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import optimize, stats

import hglm
from hglm import errors

QUARTERS = pd.date_range("2015", periods=42, freq="QS")
DAYS = (QUARTERS - QUARTERS[0]).days.to_numpy()
SPELLINGS = {
    "day numbers": DAYS,
    "dates": QUARTERS,
    "zoned": QUARTERS.tz_localize("Europe/Zurich"),
    "date objects": QUARTERS.date,
    "text": QUARTERS.strftime("%Y-%m-%d"),
    "durations": QUARTERS - QUARTERS[0],
}
T = np.repeat(np.arange(40), 6)


def series():
    rng, u = np.random.default_rng(0), np.zeros(40)
    for i in range(1, 40):
        u[i] = 0.85 * u[i - 1] + rng.normal(0, 0.6)
    return u[T] + rng.normal(0, 0.5, len(T))


@pytest.fixture(scope="module")
def ornstein_uhlenbeck():
    """The maximum, ρ for a day, and the forecasts of the next two quarters."""
    y, apart = series(), np.abs(DAYS[:, None] - DAYS[T])

    def parts(p):
        between = np.exp(p[1] - apart / np.exp(p[3]))
        return between, between[T] + np.exp(p[2]) * np.eye(len(y))

    def loss(p):
        return -stats.multivariate_normal.logpdf(y - p[0], cov=parts(p)[1])

    best = optimize.minimize(loss, [0, 0, -1, 6])
    between, variance = parts(best.x)
    forecasts = best.x[0] + between[40:] @ np.linalg.solve(variance, y - best.x[0])
    return -best.fun, np.exp(-np.exp(-best.x[3])), forecasts


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_ar1_over_quarter_starts(spelling, ornstein_uhlenbeck, tmp_path):
    llf, rho, forecasts = ornstein_uhlenbeck
    labels = SPELLINGS[spelling]
    fit = hglm.fit("y ~ (1 | t)", {"y": series(), "t": labels[T]}, random=hglm.AR1(), method="ML")
    assert fit.llf == approx(llf, abs=1e-4)
    assert fit.rho["t"] == approx(rho, abs=1e-5)
    fit.save(tmp_path / "model.json")
    for model in (fit, hglm.load(tmp_path / "model.json")):
        assert_allclose(model.predict({"t": labels[40:]}), forecasts, atol=1e-3)
        assert_allclose(model.predict({"t": labels[T]}), fit.predict())


@pytest.mark.parametrize("structure", [hglm.AR1(), hglm.RandomWalk(2)])
@pytest.mark.parametrize(
    "labels",
    [
        QUARTERS.to_period("Q"),
        pd.date_range("2021-03-27", periods=42, freq="h", tz="Europe/Zurich"),
    ],
)
def test_even_times_are_their_numbers(structure, labels):
    timed, numbered = (
        hglm.fit("y ~ (1 | t)", {"y": series(), "t": t[T]}, random=structure)
        for t in (labels, np.arange(42))
    )
    assert timed.llf == approx(numbered.llf)
    assert_allclose(timed.predict({"t": labels}), numbered.predict({"t": np.arange(42)}))


def test_a_time_off_the_grid_is_refused():
    fit = hglm.fit("y ~ (1 | t)", {"y": series(), "t": QUARTERS[T]}, random=hglm.AR1())
    with pytest.raises(errors.DataError, match="not in the sequence"):
        fit.predict({"t": [pd.Timestamp("2030-01-01 12:00")]})


@pytest.mark.parametrize("structure", [hglm.AR1(), hglm.RandomWalk(), hglm.CAR([(0, 1), (1, 2)])])
def test_a_model_pickles_before_its_fit(structure):
    model = hglm.HGLM.from_formula("y ~ (1 | t)", {"y": series(), "t": T // 8}, random=structure)
    assert pickle.loads(pickle.dumps(model)).fit().llf == model.fit().llf
