"""Effects correlated between levels, against dense normal theory."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse, stats
from simulate import options, portfolio

import hglm
from hglm import errors

# Districts d00 to d19 in a ring with chords. d20 has no data; the island d21 has no neighbour.
NAMES = [f"d{k:02}" for k in range(22)]
PAIRS = [(k, (k + 1) % 20) for k in range(20)] + [(0, 7), (3, 12), (20, 4), (20, 5)]
W = np.zeros((22, 22))
for a, b in PAIRS:
    W[a, b] = W[b, a] = 1
TABLE = pd.DataFrame([(NAMES[a], NAMES[b]) for a, b in PAIRS])
MATRIX = pd.DataFrame(W, NAMES, NAMES)


def districts():
    rng = np.random.default_rng(2)
    codes = rng.choice([*range(20), 21], 150)
    v = rng.multivariate_normal(np.zeros(22), np.linalg.inv(np.eye(22) - 0.35 * W))
    return pd.DataFrame({"d": np.array(NAMES)[codes], "y": v[codes] + rng.normal(size=150)}), codes


def check_normal_theory(fit, y, codes, levels, covariance):
    """`covariance(rho)` is that of the effects at λ = 1, in the order of `levels`."""
    (label,) = fit.lambdas.index

    def marginal(p):
        return p[1] * np.eye(len(y)) + p[2] * covariance(*p[3:])[np.ix_(codes, codes)]

    def llf(p):
        return stats.multivariate_normal(np.full(len(y), p[0]), marginal(p)).logpdf(y)

    found = np.r_[fit.params, fit.scale, fit.lambdas, fit.rho]
    assert fit.converged
    assert not fit.boundary
    assert_allclose(fit.llf, llf(found))
    assert_allclose(optimize.approx_fprime(found, llf, 1e-7), 0, atol=1e-3)
    blup = (
        found[2] * covariance(*found[3:])[:, codes] @ np.linalg.solve(marginal(found), y - found[0])
    )
    assert_allclose(fit.predict({label: levels}), found[0] + blup, atol=1e-8)


@pytest.mark.parametrize(
    "neighbours", [TABLE, MATRIX.iloc[::-1, np.r_[5:22, :5]]], ids=["pairs", "matrix"]
)
@pytest.mark.parametrize(("kind", "power"), [(hglm.CAR, 1), (hglm.SAR, 2)])
def test_effects_of_neighbours_match_normal_theory(kind, power, neighbours):
    data, codes = districts()
    fit = hglm.fit("y ~ (1 | d)", data, random={"d": kind(neighbours)}, method="ML")
    covariance = lambda rho: np.linalg.matrix_power(np.eye(22) - rho * W, -power)  # noqa: E731
    check_normal_theory(fit, data["y"], codes, NAMES, covariance)
    assert sorted(fit.random_effects["d"].index) == NAMES


@pytest.mark.parametrize("form", ["covariance", "precision", "sparse"])
def test_a_known_matrix(form):
    (data, codes), precision = districts(), np.eye(22) - 0.3 * W
    structure = {
        "covariance": hglm.Correlated(pd.DataFrame(np.linalg.inv(precision), NAMES, NAMES)[::-1]),
        "precision": hglm.Correlated(precision=pd.DataFrame(precision, NAMES, NAMES)),
        "sparse": hglm.Correlated(precision=sparse.csr_array(precision), labels=NAMES),
    }[form]
    fit = hglm.fit("y ~ (1 | d)", data, random={"d": structure}, method="ML")
    check_normal_theory(fit, data["y"], codes, NAMES, lambda: np.linalg.inv(precision))


def test_ar1_with_gaps_and_forecasts():
    rng = np.random.default_rng(0)
    codes = rng.choice([*range(2, 12), *range(15, 30)], 150)
    data = pd.DataFrame({"t": 2000 + codes, "y": np.sin(codes / 3) + rng.normal(0, 0.5, 150)})
    fit = hglm.fit("y ~ (1 | t)", data, random={"t": hglm.AR1()}, method="ML")
    lags = np.abs(np.arange(33) - np.arange(33)[:, None])
    check_normal_theory(fit, data["y"], codes, 2000 + np.arange(33), lambda rho: rho**lags)
    with pytest.raises(errors.DataError, match="not in the sequence"):
        fit.predict({"t": [2003.5]})


def test_population_mean_uses_each_districts_variance():
    data = districts()[0].assign(y=lambda d: np.exp(d["y"] / 2))
    fit = hglm.fit("y ~ (1 | d)", data, family="gamma", random=hglm.CAR(TABLE, rho=0.3))
    variances = fit.lambdas["d"] * np.linalg.inv(np.eye(22) - 0.3 * W).diagonal()
    expected = np.exp(fit.params["Intercept"] + variances / 2)
    assert_allclose(fit.predict({"d": NAMES}, effects="population"), expected)


@pytest.mark.parametrize("fixed_part", ["0", "1", "age"])
@pytest.mark.parametrize("order", [1, 2])
def test_a_random_walk_is_whittaker_henderson_graduation(order, fixed_part):
    if (order, fixed_part) == (1, "age"):
        fixed_part = "0 + one"
    rng, ages = np.random.default_rng(0), np.arange(20, 64)
    w = np.r_[0, 0, rng.uniform(1, 9, 20), 0, 0, 0, rng.uniform(1, 9, 17), 0, 0]
    data = pd.DataFrame(
        {"age": ages, "w": w, "y": np.sin(ages / 8) + rng.normal(0, 0.3, 44), "one": 1}
    )
    settings = {"random": hglm.RandomWalk(order), "fixed": {"scale": 2.0, "age": 0.05}}
    fit = hglm.fit(f"y ~ {fixed_part} + (1 | age)", data, weights="w", **settings)
    steps = np.diff(np.eye(44), order, axis=0)
    graduated = np.linalg.solve(np.diag(w) + 2.0 / 0.05 * steps.T @ steps, w * data["y"])
    assert_allclose(fit.predict(data), graduated, atol=1e-7)
    assert fixed_part == "0" or abs(fit.random_effects["age"]["estimate"].mean()) < 1e-7


@pytest.mark.parametrize("order", [1, 2])
def test_a_random_walks_variance_maximises_the_restricted_likelihood(order):
    rng, t = np.random.default_rng(1), np.repeat(np.arange(30), 2)
    y = np.sin(t / 3) + rng.normal(0, 0.3, 60)
    fit = hglm.fit("y ~ (1 | t)", {"y": y, "t": t}, random=hglm.RandomWalk(order))
    root = np.linalg.pinv(np.diff(np.eye(30), order, axis=0))[t]
    contrasts = np.linalg.svd(np.vander(t, order))[0][:, order:].T

    def minus(p):
        covariance = (
            contrasts @ (np.exp(p[0]) * np.eye(60) + np.exp(p[1]) * root @ root.T) @ contrasts.T
        )
        return -stats.multivariate_normal(cov=covariance).logpdf(contrasts @ y)

    best = optimize.minimize(
        minus, [-2, -3], method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-10}
    )
    assert_allclose([fit.scale, fit.lambdas["t"]], np.exp(best.x), rtol=1e-4)


def test_a_straight_line_needs_no_curvature():
    data = pd.concat([portfolio(n=30).assign(t=t) for t in range(40)])
    data["y"] = np.log1p(data["y"]) + 0.1 * data["t"]
    fit = hglm.fit("y ~ (1 | t)", data, random=hglm.RandomWalk(2))
    assert (fit.converged, fit.boundary, fit.lambdas["t"]) == (True, ["t"], 0)
    assert_allclose(fit.predict(data), hglm.fit("y ~ t", data).predict(data), atol=1e-6)


def test_ordered_labels_and_two_walks():
    data = portfolio()
    formula, random = "y ~ x + (1 | g) + (1 | h)", hglm.RandomWalk(1)
    names = [f"band {k}" for k in range(25)]
    banded = data.assign(g=pd.Categorical.from_codes(data["g"], names, ordered=True))
    a, b = (hglm.fit(formula, d, random=random, **options("poisson")) for d in (data, banded))
    assert_allclose(a.predict(data), b.predict(banded))
    with pytest.raises(errors.DataError, match="with an order"):
        hglm.fit(formula, banded.astype({"g": str}), random=random)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: hglm.CAR(pd.DataFrame(np.triu(W), NAMES, NAMES)),
            "not symmetric.*'d00' and 'd01'",
        ),
        (lambda: hglm.CAR(W), "no labels"),
        (lambda: hglm.CAR(MATRIX.set_axis(range(22), axis=1)), "same distinct labels"),
        (lambda: hglm.CAR(MATRIX.iloc[1:, 1:]), "lacks the levels 'd00'"),
        (lambda: hglm.CAR(TABLE + "x"), "lacks the levels"),
        (lambda: hglm.CAR(MATRIX + np.eye(22)), "zero diagonal"),
        (lambda: hglm.CAR(TABLE, rho=0.9), "positive definite"),
        (lambda: hglm.Correlated(MATRIX + np.eye(22)), "not positive definite"),
        (lambda: hglm.Correlated(np.eye(3), labels=NAMES), "22 distinct labels"),
        (lambda: hglm.RandomWalk(3), "order 1 or 2"),
    ],
)
@pytest.mark.filterwarnings("ignore::hglm.errors.DataWarning")
def test_bad_structures_are_refused(make, message):
    with pytest.raises(errors.HGLMError, match=message):
        hglm.fit("y ~ (1 | d)", districts()[0], random={"d": make()})
