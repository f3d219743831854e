"""The tests' statistics and degrees of freedom, on hand-made arrays and against dense algebra."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import hglm
from hglm.errors import ModelError
from hglm.estimates import Parameter
from hglm.results.inference.anova import smooth_f_test
from hglm.results.inference.dispersions import critical_value, dispersion_table
from hglm.results.inference.reference import Reference
from hglm.results.inference.smooths import smooth_test
from hglm.solver.solution import Sampling

BETA = np.array([0.7, -1.3, 0.4, 2.1])


def estimates(covariance, penalty=None, beta=BETA, **more):
    usual = {"nobs": 30, "effective_df": 6.5, "scale_held": False, "aliases": None}
    own = {"beta": beta, "covariance": covariance, "penalty": penalty}
    own |= {"model_covariance": covariance, "n_clusters": 0}
    return SimpleNamespace(**own, **usual | more, estimated=np.isfinite(beta))


@pytest.mark.parametrize("strength", [0.1, 3.0, 40.0])
@pytest.mark.parametrize("scale_held", [False, True])
def test_a_smooth_is_tested_on_its_least_shrunk_components(strength, scale_held):
    x = np.random.default_rng(0).normal(size=(9, 4)) * [1, 2, 0.5, 3]
    penalty = strength * np.array([0.0, 2.0, 30.0, 900.0])
    precision = x.T @ x + np.diag(penalty)
    smoother = np.linalg.solve(precision, x.T @ x)
    df = int(np.ceil(np.trace(2 * smoother - smoother @ smoother) - 0.05))
    axes = linalg.eigh(np.diag(penalty), precision)[1]
    statistic = np.square(axes.T @ precision @ BETA)[:df].sum()
    pvalue = stats.chi2.sf(statistic, df) if scale_held else stats.f.sf(statistic / df, df, 23.5)

    fit = estimates(np.linalg.inv(precision), penalty, scale_held=scale_held)
    assert_allclose(smooth_test(fit, [0, 1, 2, 3]), [np.trace(smoother), statistic, df, pvalue])
    test = smooth_f_test(fit, [0, 1, 2, 3])
    assert_allclose([test.statistic, test.df, test.pvalue], [statistic / df, df, pvalue])
    assert test.df_denom == (np.inf if scale_held else 23.5)


@pytest.mark.parametrize(
    ("shares", "df"),
    [
        ([1, 0.02, 0, 0], 1),  # Σ (2 f − f²) = 1.04
        ([1, 0.03, 0, 0], 2),  # 1.06
        ([1, 0.6, 0.3, 0], 3),  # 2.35
        ([1, 0.5, 0.1, 0], 2),  # 1.94
        ([0.01, 0, 0, 0], 1),
    ],
)
def test_a_component_counts_once_a_twentieth_of_it_is_reached(shares, df):
    test = smooth_test(estimates(np.eye(4) / 2, 2 * (1 - np.array(shares))), [0, 1, 2, 3])
    assert_allclose([test.edf, test.df], [sum(shares), df])


def test_a_smooth_with_no_residual_an_aliased_column_or_no_covariance():
    beta = np.array([np.nan, 1.5])
    for effective_df, pvalue in ((29.5, stats.chi2.sf(2.25, 1)), (28.5, stats.f.sf(2.25, 1, 1.5))):
        fit = estimates(np.eye(2), np.zeros(2), beta, effective_df=effective_df)
        assert_allclose(smooth_test(fit, [0, 1]), [1, 2.25, 1, pvalue])
    singular = estimates(np.ones((4, 4)), np.zeros(4))
    assert_allclose(smooth_test(singular, [0, 1]), [np.nan, np.nan, 0, np.nan])


def independent(dfs):
    """Give estimates whose variances are independent chi-squared ones."""
    variances = np.array([0.3, 1.7, 0.9, 2.5])
    noise = np.array([np.diag(row) for row in np.diag(variances * np.sqrt(2 / np.array(dfs)))])
    return Reference(estimates(np.diag(variances)), Sampling(noise, np.eye(4))), variances


def test_satterthwaites_degrees_of_freedom_are_welchs():
    dfs = np.array([5, 9, 14, 0.4])
    reference, variances = independent(dfs)
    assert_allclose(reference.df(np.eye(4)), [5, 9, 14, 1])
    row = np.array([2, -1, 0.5, 0])
    parts = row**2 * variances
    welch = parts.sum() ** 2 / (parts**2 / dfs).sum()
    error = np.sqrt(parts.sum())
    expected = [row @ BETA, error, welch, *stats.t.interval(0.9, welch, row @ BETA, error)]
    assert_allclose(reference.table(row[None], 0.1).iloc[0], expected)
    assert_allclose(reference.df(np.eye(2), places=[2, 1]), [14, 9])


@pytest.mark.parametrize(
    ("dfs", "pooled"),
    [
        ([3, 4, 6, 10], 2 * 7.75 / (7.75 - 4)),  # Σ ν / (ν − 2) = 7.75
        ([1.5, 4, 6, 10], 1.5),
        ([0.4, 4, 6, 10], 1),
        ([1e10, 2e10, 3e10, 4e10], np.inf),
    ],
)
def test_an_f_test_pools_the_degrees_of_freedom_by_its_mean(dfs, pooled):
    reference, variances = independent(dfs)
    target = np.array([0.1, 0.2, -0.3, 1.0])
    test = reference.f_test(np.eye(4), target)
    f = np.mean((BETA - target) ** 2 / variances)
    pvalue = stats.f.sf(f, 4, pooled) if np.isfinite(pooled) else stats.chi2.sf(4 * f, 4)
    assert_allclose([test.statistic, test.df, test.df_denom, test.pvalue], [f, 4, pooled, pvalue])


def test_constraints_that_repeat_or_contradict_each_other():
    reference = Reference(estimates(np.diag([0.3, 1.7, 0.9, 2.5])), None)
    rows = np.array([[1.0, 0, 0, 0], [0, 1, 0, 0], [1, 1, 0, 0]])
    test = reference.f_test(rows, np.array([1.0, 2, 3]))
    assert_allclose([test.df, test.statistic], [2, (0.3**2 / 0.3 + 3.3**2 / 1.7) / 2])
    with pytest.raises(ModelError, match="contradict"):
        reference.f_test(rows, np.array([1.0, 2, 3.01]))
    empty = reference.f_test(rows[:0], np.zeros(0))
    assert_allclose([empty.statistic, empty.df, empty.pvalue], [np.nan, 0, np.nan])


def test_with_no_aliases_known_a_combination_must_avoid_aliased_columns():
    reference = Reference(estimates(np.eye(2), beta=np.array([1.0, np.nan])), None)
    assert reference.estimable(np.array([[1.0, 0], [1, 1]])).tolist() == [True, False]


def test_smooths_limit_the_degrees_of_freedom_only_if_the_scale_is_estimated():
    penalty = np.array([0, 0.5, 1.5, 2])  # The shares are 1, 0.75, 0.25 and 0.
    assert Reference(estimates(np.eye(4) / 2, penalty), None).most_df == 28
    assert Reference(estimates(np.eye(4) / 2, penalty, nobs=2), None).most_df == 1
    assert Reference(estimates(np.eye(4) / 2, penalty, scale_held=True), None).most_df == np.inf


def test_kenward_and_rogers_test_is_hotellings_for_a_sample_covariance():
    n, q = 12, 3
    noise = []
    for a, b in zip(*np.triu_indices(q), strict=True):
        part = np.zeros((q, q))
        part[a, b] = part[b, a] = np.sqrt((1 + (a == b)) / (n - 1))  # Wishart's
        noise.append(part)
    fit = estimates(np.eye(q), beta=BETA[:q])
    test = Reference(fit, Sampling(np.array(noise), np.eye(q), np.eye(q))).f_test(
        np.eye(q), np.zeros(q)
    )
    hotelling = BETA[:q] @ BETA[:q] * (n - q) / (q * (n - 1))
    assert_allclose([test.statistic, test.df_denom], [hotelling, n - q])
    known = Reference(fit, Sampling(np.zeros((0, q, q)), np.eye(q), np.eye(q)))
    test = known.f_test(np.eye(q), np.zeros(q))
    assert_allclose([test.statistic, test.df_denom], [BETA[:q] @ BETA[:q] / q, np.inf])


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(2)
    g, h, w = rng.integers(6, size=40), rng.integers(4, size=40), rng.uniform(0.5, 3, 40)
    x = rng.normal(size=40) + g / 3
    y = x + rng.normal(0, 2, 6)[g] + rng.normal(0, 2, 4)[h] + rng.normal(0, 1.5, 40) / np.sqrt(w)
    return pd.DataFrame({"g": g, "h": h, "w": w, "x": x, "y": y})


@pytest.mark.parametrize("held", [{}, {"scale": 2.0}, {"g": 3.0}])
def test_kenward_and_rogers_covariance_is_the_dense_formula(rows, held):
    fit = hglm.fit("y ~ x + (1 | g) + (1 | h)", rows, weights="w", fixed=held, ddf="kenward-roger")
    matrices = {k: 1.0 * np.equal.outer(*[rows[k].to_numpy()] * 2) for k in "gh"}
    matrices["scale"] = np.diag(1 / rows["w"])
    values = {**fit.lambdas, "scale": fit.scale}
    omega = np.linalg.inv(sum(values[k] * g for k, g in matrices.items()))
    x = np.column_stack([np.ones(40), rows["x"]])
    phi = np.linalg.inv(x.T @ omega @ x)
    residual = omega - omega @ x @ phi @ x.T @ omega
    free = [g for k, g in matrices.items() if k not in held]
    w = np.linalg.inv([[np.trace(residual @ a @ residual @ b) / 2 for a in free] for b in free])
    p = [x.T @ omega @ g @ omega @ x for g in free]
    bracket = sum(
        w[i, j] * (x.T @ omega @ free[i] @ omega @ free[j] @ omega @ x - p[i] @ phi @ p[j])
        for i, j in np.ndindex(w.shape)
    )
    assert_allclose(fit.cov_params(), phi + 2 * phi @ bracket @ phi)
    slopes = np.array([(phi @ own @ phi).diagonal() for own in p])
    assert_allclose(fit.df, 2 * phi.diagonal() ** 2 / (slopes.T @ w @ slopes).diagonal())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ s(x, k=4) + (1 | g)", {}, "no smooths"),
        ("y ~ (1 | g)", {"dispersion": "~ x"}, "one φ"),
        ("y ~ (1 | g)", {"random": hglm.RandomWalk()}, "independent normal"),
        ("y ~ (1 | g)", {"method": "ML"}, "by REML"),
    ],
)
def test_what_kenward_and_rogers_method_refuses(rows, formula, options, message):
    fit = hglm.fit(formula, rows, **options)
    with pytest.raises(ModelError, match=message):
        fit.f_test("Intercept", ddf="kenward-roger")


def test_kenward_and_rogers_method_needs_the_rows(rows, tmp_path):
    hglm.fit("y ~ x", rows).save(tmp_path / "fit.json")
    with pytest.raises(ModelError, match="rows in memory"):
        hglm.load(tmp_path / "fit.json").anova(ddf="kenward-roger")


def fisher(share, error):
    return np.tanh(np.arctanh(share) + np.array([-2, 2]) * error / (1 - share**2))


@pytest.mark.parametrize(
    ("kind", "estimate", "error", "limits", "expected"),
    [
        ("variance", 3.0, 0.6, None, 3 * np.exp([-0.4, 0.4])),
        ("variance", 3.0, np.nan, None, [np.nan, np.nan]),
        ("correlation", -0.4, 0.2, None, fisher(-0.4, 0.2)),
        ("rho", 0.7, 0.3, (-2.0, 1.0), -0.5 + 1.5 * fisher(0.8, 0.2)),
        ("rho", 0.7, 0.9, None, [-1.1, 2.5]),
        ("power", 1.4, 0.1, None, [1.2, 1.6]),
        ("power", 1.4, 0.4, None, [1, 2]),
        ("tail", 3.0, 1.5, None, [1, 6]),
        ("coefficient", -3.0, 2.0, None, [-7, 1]),
    ],
)
def test_wald_intervals_stay_in_each_parameters_range(kind, estimate, error, limits, expected):
    table = dispersion_table([Parameter("g", kind, "", estimate, error, limits)], z=2.0)
    assert_allclose(table.iloc[0], [estimate, error, *expected])


def test_alpha_is_between_zero_and_one():
    assert_allclose(critical_value(0.9), stats.norm.isf(0.45))
    for alpha in (0, 1, 1.5):
        with pytest.raises(ModelError, match="between 0 and 1"):
            critical_value(alpha)
