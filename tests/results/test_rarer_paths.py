"""Refusals, limits and special cases of the results that the commoner fits do not meet."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from pytest import approx
from scipy import special, stats
from simulate import portfolio

import hglm
from hglm import errors
from hglm.compare import likelihood_ratio
from hglm.families import LINKS, Beta, Multiplicative, Normal, make_family
from hglm.linalg.columns import Columns
from hglm.results import HGLMResults, report, tables
from hglm.results.checks import simulated_checks
from hglm.results.inference import back_transform, marginal_means, reference, replicates, widening
from hglm.results.predicting import renewal, totals
from hglm.results.predicting.distribution import RowDistribution
from hglm.results.predicting.estimability import breaks
from hglm.results.predicting.population import population_mean
from hglm.results.rating import charts, rating_tables
from hglm.results.rating.bonus_malus import _posterior_means

ROWS = portfolio("gaussian", n=60, levels=(6, 4), spread=1.0)
ROWS["n"] = np.random.default_rng(1).poisson(np.exp(1 + ROWS["y"] / 2))


@pytest.fixture(scope="module")
def crossed():
    return hglm.fit("y ~ x + (1 | g) + (1 | h)", ROWS, weights="w")


def test_a_total_refuses_a_row_that_lacks_its_predictor_its_heading_or_one_of_its_labels(crossed):
    rows = ROWS[:4].assign(f=list("abab"))
    for column in ("x", "f"):
        with pytest.raises(errors.DataError, match="values are missing"):
            crossed.predict_total(rows.assign(**{column: rows[column].where(rows.index != 2)}), "f")
    found = crossed.predict_total(rows, "f")["mean"]
    assert found.tolist() == approx(crossed.predict(rows).groupby(rows["f"]).sum().tolist())


def test_no_rows_have_no_intervals(crossed):
    assert crossed.predict_interval(ROWS[:0]).shape == (0, 3)


def test_without_its_rows_each_level_of_each_term_stands_for_its_own_experience(crossed):
    with pytest.warns(errors.ApproximationWarning, match="as if the other terms were known"):
        history = renewal.History.summarised(crossed._estimates)
    first, second = history.groups
    assert first.codes.tolist() == [*range(6), 0, 0, 0, 0]
    assert second.codes.tolist() == [0] * 6 + [*range(4)]
    assert (first.codes.dtype.kind, first.values.tolist()) == ("i", [[1] * 6 + [0] * 4])
    assert (first.values + second.values == 1).all()
    weights = np.concatenate([ROWS.groupby(name)["w"].sum() for name in "gh"])
    assert history.precision == approx(weights / crossed.scale)
    assert not history.has_rows and not history.offset.any()


@pytest.mark.parametrize(
    ("term", "now", "warned"),
    [
        ("year", [9, 6.1], True),
        ("year", [9, 5.9], False),
        ("| g", [9, 7], False),
        ("year", [9, 4, 7], False),
    ],
)
def test_a_last_level_is_outgrown_at_half_as_much_again(monkeypatch, term, now, warned):
    said = []
    monkeypatch.setattr(renewal, "warn", lambda message, _: said.append(message))
    renewal._warn_of_outgrown_levels({term: np.array([1.0, 4.0])}, {term: np.array(now)})
    assert ["66% of its volume" in message for message in said] == [True] * warned


@pytest.mark.parametrize(
    ("years", "added"), [(["y4", "y4"], True), (["y3", "y4"], False), (["y0", "y0"], False)]
)
def test_a_next_level_in_text_must_come_last_and_be_in_every_new_row(years, added):
    rows = ROWS.assign(year=np.resize(["y1", "y2", "y3"], 60))
    fit, new = hglm.fit("y ~ year + x + (1 | g)", rows), rows[:2].assign(year=years)
    if added:
        assert list(fit.update(new).params.index[-2:]) == ["year[T.y4]", "x"]
    else:
        with pytest.raises(errors.DataError):
            fit.update(new)


@pytest.mark.parametrize("link", ["identity", "sqrt", "logit", "log"])
def test_a_population_mean_over_skewed_and_normal_effects(link):
    eta, variance = np.array([0.4, 2.0]), np.array([0.3, 0.1])
    v, z = np.ix_(np.linspace(-12, 4, 401), np.linspace(-8, 8, 81))
    mass = special.softmax((v - np.exp(v)) / 0.4 - z**2 / 2)
    inverse = np.square if link == "sqrt" else LINKS[link].inverse
    expected = [
        (mass * inverse(a + v + b**0.5 * z)).sum() for a, b in zip(eta, variance, strict=True)
    ]
    others = [(Multiplicative(1.0), 0.4), (Beta(), 0.0)]
    assert population_mean(LINKS[link], eta, variance, others) == approx(expected)


def test_under_the_inverse_link_only_a_row_with_no_effects_has_a_mean():
    link, eta = LINKS["inverse"], np.array([4.0])
    assert population_mean(link, eta, np.zeros(1), [(Normal(), 0.0)]) == approx([0.25])
    for variance, others in (0.1, []), (0.0, [(Normal(), 0.1)]):
        with pytest.raises(errors.ModelError, match="does not exist"):
            population_mean(link, eta, np.array([variance]), others)


@pytest.mark.parametrize(
    ("link", "distribution", "variance"),
    [
        ("log", Multiplicative(2.0), [0.25, 0, np.inf]),
        ("log", Normal(), np.expm1([0.2, 0, 1.5])),
        ("logit", Normal(), [0.2, 0, 1.5]),
        ("logit", Beta(), [2 * special.polygamma(1, 2.5), 0, 2 * special.polygamma(1, 1 / 3)]),
    ],
)
def test_the_variance_of_an_unseen_intercept(monkeypatch, link, distribution, variance):
    monkeypatch.setattr(totals, "unseen_variance", lambda *_: np.array([0.2, 0.0, 1.5]))
    estimates = SimpleNamespace(family=SimpleNamespace(link=LINKS[link]))
    found = totals._intercept_deviations(
        estimates, None, SimpleNamespace(distribution=distribution), None
    )
    assert found**2 == approx(variance)


def test_a_distribution_with_extra_zeros_is_the_mixture():
    mu, chance, y = np.array([2.5, 0.7, 4.0]), np.array([0.3, 0.1, 0.6]), np.array([0.0, 1.0, 7.0])
    found = RowDistribution(make_family("poisson", None, None), np.ones(3), chance)
    counts = np.arange(60)[:, None]
    mass = chance * (counts == 0) + (1 - chance) * stats.poisson.pmf(counts, mu)
    mean = (mass * counts).sum(axis=0)
    assert found.mean(mu) == approx(mean)
    assert found.variance(mu) == approx((mass * (counts - mean) ** 2).sum(axis=0))
    assert np.array(found.cdf(y, mu)) == approx(
        np.sum([mass * (counts < y), mass * (counts <= y)], 1)
    )
    at_best = np.where(y > 0, stats.poisson.logpmf(y, y), 0)
    deviance = 2 * (at_best - np.log(mass[y.astype(int), range(3)]))
    assert found.scaled_deviance(y, np.log(mu)) == approx(deviance)


def test_a_relation_is_broken_by_more_than_one_and_its_rounding():

    rows = Columns.from_array(
        np.array([[1.0, 0.1], [1.0, -0.1], [1e12, 1e12 - 500], [1e12, 1e12 - 5e3]])
    )
    assert breaks(rows, np.array([[1.0, -1.0]])).tolist() == [[False, True, False, True]]


@pytest.mark.parametrize(
    ("left", "y"),
    [
        ("log(y + 2)", np.e**3 - 2),
        ("np.log10(0.5 + y)", 999.5),
        ("sqrt(y - 4)", 13),
        ("log2(y)", 8),
        ("log1p(y)", np.expm1(3)),
    ],
)
def test_a_response_is_transformed_back_with_its_shift(left, y):
    spec = SimpleNamespace(
        sources=SimpleNamespace(response=[SimpleNamespace(code=left)]), context={}
    )
    back = back_transform.back_transform(spec)
    assert back(np.array(3.0)) == approx(y)
    assert back.base == {"log2(y)": 2}.get(left)
    spec.context = {left.partition("(")[0]: abs}
    assert back_transform.back_transform(spec) is None


def test_the_limits_on_means_and_pairs_are_those_that_their_errors_state(crossed):
    assert len(crossed.marginal_means("x", at={"x": np.arange(5_000.0)}, ddf="normal")) == 5_000
    with pytest.raises(errors.ModelError, match="5,001 means; the limit is 5,000"):
        crossed.marginal_means("x", at={"x": np.arange(5_001.0)})
    with pytest.raises(errors.ModelError, match="at most 20,000 pairs"):
        marginal_means.pairwise(None, pd.RangeIndex(201), None, 0, "none", None, 0.05)


@pytest.mark.parametrize(
    ("shares", "df"),
    [([0.0, 0.0], np.inf), ([0.6, 0.1], 1 / 0.6), ([2.0, 0.1], 1), ([0.25, 0.1], 5.2)],
)
def test_pooled_degrees_of_freedom_at_their_extremes(shares, df):
    assert reference._pooled_df(np.diag(np.sqrt(2 * np.array(shares)))[None]) == approx(df)


def test_with_no_noise_kenward_and_rogers_test_is_chi_squared():
    assert reference._kenward_roger_df(np.zeros((1, 2, 2))) == (np.inf, 1)


@pytest.mark.parametrize(
    ("seconds", "n_rows", "threads", "in_processes"),
    [
        (0.41, 20_000, 2, True),
        (0.39, 20_000, 2, False),
        (9.0, 20_001, 2, False),
        (9.0, 50, 1, False),
    ],
)
def test_processes_are_started_for_over_four_seconds_of_small_fits(
    monkeypatch, seconds, n_rows, threads, in_processes
):
    joblib, clock, started = pytest.importorskip("joblib"), [100.0], []

    def fit(y):
        clock[0] += seconds
        return 2 * y

    def parallel(cores, return_as):
        started.append(cores)
        return lambda calls: [function(*arguments) for function, arguments, _ in calls]

    monkeypatch.setattr(replicates, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
    monkeypatch.setattr(joblib, "Parallel", parallel)
    training = SimpleNamespace(
        options=SimpleNamespace(threads=threads), problem=SimpleNamespace(n_records=n_rows)
    )
    found = replicates.replicated(fit, iter(range(15)).__next__, 15, training, False)
    assert (found, started) == (list(range(0, 30, 2)), [2] * in_processes)


def test_a_working_model_that_cannot_be_averaged_leaves_the_variances_known(monkeypatch, crossed):
    def fail(model):
        raise errors.ModelError("singular")

    monkeypatch.setattr(widening, "average", fail)
    with pytest.warns(errors.ApproximationWarning, match="take them as known"):
        found = widening.widened(crossed._estimates, crossed._spec)
    assert found.hessian is crossed._estimates.hessian


def test_a_refit_that_fails_gives_no_statistic():
    assert np.isnan(simulated_checks._of_refit(lambda y: None, None, None, None, None))


@pytest.mark.parametrize("variance", [0.02, 0.5, 3.0])
def test_bonus_malus_by_quadrature_has_the_gammas_closed_form_far_from_the_prior(variance):
    claims, expected = np.array([0.0, 3.0, 400.0]), np.array([0.001, 2.0, 900.0])
    found = _posterior_means(Multiplicative(1.0), variance, claims, expected)
    assert found == approx((1 + variance * claims) / (1 + variance * expected[:, None]), rel=1e-6)


def test_the_root_of_a_singular_covariance_whitens_what_varies():
    columns = np.array([[2.0, 0.0], [0.0, 0.0], [1.0, 0.3], [3.0, 0.3]])
    root, inverse = rating_tables._root(covariance := columns @ columns.T)
    assert root @ root.T == approx(covariance)
    assert inverse @ covariance @ inverse.T == approx(np.diag([0, 0, 1, 1]), abs=1e-9)


def test_means_of_cells_are_weighted_by_their_volume_or_else_equally():
    cells = pd.DataFrame(
        {"value": [1.0, 4.0, 2.0, 6.0, 3.0, 5.0], "volume": [2, 1, np.nan, np.nan, 0, 0]}
    )
    found = charts._weighted_means(cells, np.arange(6) // 2)
    assert found["value"].tolist() == approx([2, 4, 4])
    assert found["volume"].tolist() == approx([3, np.nan, 0], nan_ok=True)


def test_a_product_of_two_numbers_is_drawn_per_unit_and_one_number_as_a_curve():
    fit = hglm.fit("n ~ x:w + h", ROWS, family="poisson", method="ML")
    for name, per_unit in ("x:w", True), ("h", False):
        assert (
            fit.plot_factor(name, ax=Figure().subplots()).get_ylabel().endswith("per unit")
            == per_unit
        )


@pytest.mark.parametrize("n_levels", [30, 31])
def test_a_report_lists_thirty_levels_or_else_the_five_at_each_end(n_levels):
    rows = pd.DataFrame({"g": np.arange(2 * n_levels) // 2, "y": np.arange(2.0 * n_levels) ** 2})
    fit = hglm.fit("y ~ (1 | g)", rows, method="ML")
    found = report._excerpts([table for _, table in fit._tables()])
    listed = range(30) if n_levels == 30 else [0, 1, 2, 3, 4, 26, 27, 28, 29, 30]
    assert found["effect"].tolist() == approx(fit.random_effects["g"]["estimate"][listed].tolist())


def test_a_fit_gives_its_monte_carlo_error_and_names_its_distributions(crossed):
    fit = HGLMResults(replace(crossed._tested, likelihood_error=0.25), crossed._spec, None)
    assert (fit.llf_error, crossed.llf_error) == (0.25, 0)
    assert tables.random_terms(fit._estimates)["distribution"].tolist() == ["normal"] * 2


def counts(formula, **settings):
    return hglm.fit(formula, ROWS, **{"family": "poisson"} | settings)


def test_what_a_likelihood_ratio_refuses():
    with pytest.raises(errors.ModelError, match="two results"):
        likelihood_ratio(counts("n ~ 1"), "n ~ x")
    with pytest.raises(errors.ModelError, match="equally many"):
        likelihood_ratio(counts("n ~ x"), counts("n ~ I(2 * x)"))
    with pytest.raises(errors.ModelError, match="integrate differently"):
        likelihood_ratio(
            counts("n ~ (1 | g)", integration="laplace"), counts("n ~ x + (1 | g)", method="ML")
        )
    small, large = (counts(x, family="quasipoisson") for x in ("n ~ 1", "n ~ x"))
    with pytest.raises(errors.ModelError, match="no distribution to draw from"):
        likelihood_ratio(small, large, bootstrap=9)
    with pytest.raises(
        errors.ModelError, match="cannot test the model for the response's variance"
    ):
        likelihood_ratio(small, counts("n ~ 1", family="quasipoisson", dispersion="~ x"))


@pytest.mark.parametrize("unit", [1e-5, 1.0, 1e5])
def test_an_offset_is_nested_in_a_column_that_spans_it_and_in_none_that_nearly_does(unit):
    rows = ROWS.assign(o=unit * ROWS["x"], near=ROWS["x"] + 1e-4 * ROWS["w"])
    small = hglm.fit("y ~ 0 + offset(o) + (1 | g)", rows, method="ML")
    assert likelihood_ratio(small, hglm.fit("y ~ 0 + x + (1 | g)", rows, method="ML")).df == 1
    with pytest.raises(errors.ModelError, match="offsets"):
        likelihood_ratio(small, hglm.fit("y ~ 0 + near + (1 | g)", rows, method="ML"))


def test_a_lift_chart_may_have_one_band(crossed):
    (bar,) = crossed.plot_lift(ax=Figure().subplots(), bands=1).figure.axes[1].patches
    assert bar.get_height() == approx(ROWS["w"].sum())


def test_a_full_report_has_a_map_for_places_with_two_coordinates():
    places = pd.DataFrame(np.random.default_rng(0).uniform(size=(6, 2)))
    fit = hglm.fit("y ~ (1 | g)", ROWS, random=hglm.Matern(places), method="ML")
    assert list(tables.full_report(fit, 0.05).drawings) == ["Map of g"]
