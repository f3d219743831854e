"""Intervals that allow for the dispersions, against numerical integration and closed forms."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import hglm

Z = stats.norm.ppf(0.975)
NEW = pd.DataFrame({"g": [-1]})
pytestmark = pytest.mark.filterwarnings("ignore::hglm.errors.HGLMWarning")


def one_way(q, n, spread, seed=0):
    """Balanced rows whose levels' means have exactly this standard deviation."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(q, n))
    means = spread * stats.zscore(rng.normal(size=q), ddof=1)
    y = noise - noise.mean(axis=1, keepdims=True) + means[:, None]
    return pd.DataFrame({"g": np.repeat(np.arange(q), n), "y": y.ravel()}), means


def half_width(table):
    return ((table["upper"] - table["lower"]) / 2).to_numpy()


def one_way_by_integration(means, noise, estimate, n_fixed=1):
    """Give the variances for the intervals of each effect, and of a new level's mean."""
    q = len(means)
    unit = 9 * noise * (q + n_fixed) / (q - n_fixed)
    root = np.sqrt(noise) * np.sinh(np.linspace(1e-4, 9, 20_000))
    total = root**2 + noise
    log_mass = -(q - n_fixed) / 2 * np.log(total) - means @ means / total / 2
    mass = special.softmax(log_mass + np.log(np.gradient(root) / np.sqrt(root**2 + unit)))
    end = optimize.brentq(lambda x: mass @ stats.norm.cdf(x / root) - 0.975, 1e-6, 1e3)
    wide = max((end / Z) ** 2, estimate)
    z = wide / (wide + noise)
    movement = mass @ (root**2 / total - estimate / (estimate + noise)) ** 2 * means**2
    return wide * (1 - z + n_fixed * z / q) + movement, wide + (wide + noise) / q


@pytest.mark.parametrize(("q", "spread"), [(5, 0.1), (5, 0.6), (12, 0.5), (8, 3.0), (150, 0.1)])
def test_one_way_intervals_against_integration_over_lambda(q, spread):
    data, means = one_way(q, 6, spread)
    fit = hglm.fit("y ~ (1 | g)", data, fixed={"scale": 1.2})
    effects, new = one_way_by_integration(means, 0.2, max(spread**2 - 0.2, 0))
    assert_allclose(half_width(fit.random_effects["g"]), Z * np.sqrt(effects), rtol=0.02)
    assert_allclose(half_width(fit.relativities("g")), Z * np.sqrt(effects), rtol=0.02)
    assert_allclose(half_width(fit.predict_interval(NEW)), Z * np.sqrt(new), rtol=0.02)
    assert_allclose(fit.predict_total(NEW)["estimation_se"], np.sqrt(new), rtol=0.02)


@pytest.mark.parametrize("q", [3, 5, 12, 60])
def test_a_new_level_has_students_interval_if_the_levels_are_far_apart(q):
    fit = hglm.fit("y ~ (1 | g)", one_way(q, 4, 100.0)[0], fixed={"scale": 1.0})
    expected = stats.t.ppf(0.975, q - 1) * 100 * np.sqrt(1 + 1 / q)
    assert_allclose(half_width(fit.predict_interval(NEW)), expected, rtol=0.01)


@pytest.mark.parametrize("q", [99, 102, 150, 199, 203])
def test_the_averaging_fades_out_between_students_interval_and_the_normal_one(q):
    fit = hglm.fit("y ~ (1 | g)", one_way(q, 2, 100.0)[0], fixed={"scale": 1.0})
    quantile = half_width(fit.predict_interval(NEW))[0] / (100 * np.sqrt(1 + 1 / q))
    share = np.clip(2 - q / 100, 0, 1)
    assert_allclose(quantile, share * stats.t.ppf(0.975, q - 1) + (1 - share) * Z, rtol=1e-3)


@pytest.mark.parametrize("alpha", [0.05, 0.2])
def test_a_regression_has_the_t_intervals_of_least_squares(alpha):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=9), "y": rng.normal(size=9)})
    expected = smf.ols("y ~ x", data).fit().get_prediction(data).summary_frame(alpha)
    fit = hglm.fit("y ~ x", data)
    for kind, name in (("confidence", "mean"), ("prediction", "obs")):
        found = fit.predict_interval(data, kind, alpha=alpha)
        assert_allclose(found["upper"], expected[f"{name}_ci_upper"], rtol=1e-5)


def test_levels_of_a_parent_are_judged_by_their_childrens_means():
    # With the children's variance known, their means are the rows of a one-way design.
    children, means = one_way(5, 6, 0.6)
    data = children.assign(child=np.arange(30)).loc[np.repeat(np.arange(30), 50)]
    fit = hglm.fit("y ~ (1 | g) + (1 | child)", data, fixed={"scale": 1.0, "child": 1.18})
    effects = one_way_by_integration(means, 0.2, 0.16)[0]
    assert_allclose(half_width(fit.random_effects["g"]), Z * np.sqrt(effects), rtol=0.03)


@pytest.mark.parametrize("term", ["(x | g)", "(x || g)"])
def test_a_slope_with_no_variance_is_a_one_way_design_of_the_levels_slopes(term):
    data, means = one_way(8, 6, 2.0)
    x = np.tile([-1.0, 1.0], 24)
    slopes = np.random.default_rng(1).normal(size=8)
    slopes -= np.polyval(np.polyfit(means, slopes, 1), means)
    slopes *= 0.2 / slopes.std()
    data = data.assign(x=x, y=means[data["g"]] + x * slopes[data["g"]])
    fit = hglm.fit(f"y ~ x + {term}", data, fixed={"scale": 1.2})
    table = fit.random_effects["g"].xs("x", axis=1, level=1)
    assert_allclose(table["se"], 0, atol=1e-3)
    expected = one_way_by_integration(slopes, 0.2, 0.0)[0]
    assert_allclose(half_width(table), Z * np.sqrt(expected), rtol=0.02)


@pytest.mark.parametrize(
    ("family", "row", "information"),
    [("poisson", [2, 4], 3.0), ("gamma", [1.0, 3.0], 1.0), ("binomial", [0, 1], 0.25)],
)
def test_identical_levels_have_the_intervals_of_their_working_response(family, row, information):
    data = pd.DataFrame({"g": np.repeat(np.arange(6), 40), "y": np.tile(row, 120)})
    fixed = {"scale": 1.0} if family == "gamma" else None
    fit = hglm.fit("y ~ (1 | g)", data, family=family, fixed=fixed)
    assert fit.lambdas["g"] == 0
    expected = one_way_by_integration(np.zeros(6), 1 / (40 * information), 0.0)[0]
    bounds = np.log(fit.relativities("g")[["lower", "upper"]])
    assert_allclose(half_width(bounds), Z * np.sqrt(expected), rtol=0.02)


def counts():
    rng = np.random.default_rng(2)
    g, k = np.repeat(np.arange(6), 12), np.tile(np.arange(4), 18)
    y = rng.poisson(5 * rng.gamma(5, 0.2, 6)[g])
    return pd.DataFrame({"g": g, "k": k, "f": np.array(["a", "b"])[g % 2], "y": y})


CROSSED = "y ~ f + (1 | g) + (1 | k)"


@pytest.mark.parametrize("options", [{"intervals": "plug-in"}, {"method": "ML"}])
def test_the_variances_can_be_taken_as_known(options):
    fit = hglm.fit("y ~ (1 | g)", one_way(5, 6, 0.8)[0], ddf="normal", **options)
    table = fit.random_effects["g"]
    assert_allclose(half_width(table), Z * table["se"])


def test_a_variance_that_was_given_is_known():
    fit = hglm.fit("y ~ (1 | g)", one_way(5, 6, 0.8)[0], fixed={"g": 0.5, "scale": 1.0})
    assert_allclose(half_width(fit.predict_interval(NEW)), Z * np.sqrt(0.5 + (0.5 + 1 / 6) / 5))


def test_only_the_intervals_move():
    data = counts()
    default, known = (
        hglm.fit(CROSSED, data, family="poisson", intervals=x) for x in ("auto", "plug-in")
    )
    for label in "gk":
        wide, narrow = default.random_effects[label], known.random_effects[label]
        assert (half_width(wide) > half_width(narrow)).all()
        assert_allclose(wide["relativity"], narrow["relativity"])
    assert_allclose(default.tariff().predict(data), known.predict(data))
    assert_allclose(default.leverages, known.leverages)


def test_a_saved_model_and_partitions_have_the_same_intervals(tmp_path):
    data = counts()
    rows = data.assign(g=data["g"] + 2)
    fit = hglm.fit(CROSSED, data, family="poisson")
    fit.save(tmp_path / "fit.json", intervals=True)
    parted = hglm.fit(CROSSED, dd.from_pandas(data, npartitions=2), family="poisson")
    for other in (hglm.load(tmp_path / "fit.json"), parted):
        assert_allclose(other.predict_interval(rows), fit.predict_interval(rows), rtol=1e-4)
        assert_allclose(other.predict_total(rows), fit.predict_total(rows), rtol=1e-4)
        for name in "fgk":
            assert_allclose(other.relativities(name), fit.relativities(name), rtol=1e-4)


def test_an_update_averages_too_with_the_intercept_known():
    data, means = one_way(5, 6, 0.1)
    data["y"] = means[data["g"]]
    renewed = hglm.fit("y ~ (1 | g)", data, fixed={"scale": 1.2}).update(data)
    assert renewed.lambdas["g"] == 0
    expected = one_way_by_integration(means, 0.1, 0.0, n_fixed=0)[0]
    assert_allclose(half_width(renewed.random_effects["g"]), Z * np.sqrt(expected), rtol=0.02)


def test_relativities_of_a_factor_between_levels_have_the_t_interval_of_their_means():
    data, means = one_way(6, 5, 2.0)
    fit = hglm.fit("y ~ f + (1 | g)", data.assign(f=np.array(["a", "b"])[data["g"] % 2]))
    low, high = stats.ttest_ind(means[1::2], means[::2]).confidence_interval()
    assert_allclose(fit.relativities("f").loc["b", ["lower", "upper"]], [low, high], rtol=1e-3)
    rebased = fit.tariff().rebase({"f": "b"})._contents.perils[0].tables[0].cells
    assert_allclose(rebased.loc["a", ["lower", "upper"]], [-high, -low], rtol=1e-3)


def test_relativities_of_counts_use_the_degrees_of_freedom_of_conf_int():
    fit = hglm.fit("y ~ f + (1 | g)", counts(), family="poisson")
    assert fit.df["f[T.b]"] < 5
    ends = fit.relativities("f").loc["b", ["lower", "upper"]].to_numpy(float)
    assert_allclose(ends, np.exp(fit.conf_int().loc["f[T.b]"]))


@pytest.mark.parametrize("random", ["normal", "gamma"])
def test_counts_have_about_the_intervals_of_their_log_means(random):
    # Here β does not maximise h, or the effects are not normal.
    log_means = np.log([80, 95, 100, 130])
    data = pd.DataFrame({"g": np.arange(4), "y": np.exp(log_means).round()})
    fit = hglm.fit("y ~ (1 | g)", data, family="poisson", random=random)
    centred = log_means - log_means.mean()
    expected = one_way_by_integration(centred, 0.01, centred.var(ddof=1) - 0.01)[0]
    bounds = np.log(fit.relativities("g")[["lower", "upper"]])
    assert_allclose(half_width(bounds), Z * np.sqrt(expected), rtol=0.05)
