"""Starting values, other starts, the search for h's mode, and separation."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from posed import criterion_of, maximum_of, problem_of, start_of
from pytest import approx
from scipy import optimize, special, stats
from simulate import FAMILIES, options, portfolio

import hglm
from hglm import errors
from hglm.solver.information import _made_positive
from hglm.solver.mode import _damping, find_mode
from hglm.solver.rows import lay_out
from hglm.solver.search import Optimum
from hglm.solver.search.other_starts import other_extremes, swaps, widened
from hglm.solver.search.start import _moment_variance, _sampling_variance
from hglm.solver.separation import term_separates

TWO = "y ~ x + (1 | g) + (1 | h)"


def one_way(means, each=8, seed=0):
    """Balanced groups whose means are exactly these, and whose variance within is exactly one."""
    noise = stats.zscore(np.random.default_rng(seed).normal(size=(len(means), each)), 1, ddof=1)
    g = np.repeat(np.arange(len(means)), each)
    return pd.DataFrame({"g": g, "y": (np.array(means)[:, None] + noise).ravel()})


def test_a_starting_variance_maximises_the_likelihood_of_the_levels_own_estimates():
    rng = np.random.default_rng(0)
    weights = rng.uniform(2, 9, 40)
    own = rng.normal(0, np.sqrt(0.7 + 1 / weights))
    best = optimize.minimize_scalar(
        lambda x: -stats.norm.logpdf(own, 0, np.sqrt(x + 1 / weights)).sum(), bounds=(0, 9)
    )
    found = _moment_variance((weights * own)[None], weights[None], np.array([0.2]))
    assert found == approx([best.x], rel=2e-3)
    assert _moment_variance(0.1 * weights[None] * own, weights[None], np.array([0.2])) == 0
    assert _sampling_variance(weights[None]) == approx(
        [np.average(1 / weights, weights=weights**2)]
    )


def test_a_one_way_layout_starts_near_its_analysis_of_variance():
    means = 3 + 0.8 * stats.zscore(np.arange(30.0) ** 2, ddof=1)
    _, parameters, coef = start_of("y ~ (1 | g)", one_way(means))
    scale, variance = parameters.natural(parameters.start).values()
    assert (scale, variance, coef[-1]) == approx((1, 0.8**2 - 1 / 8, 3), rel=0.05)
    # θ is the log of a level's total variance, in sampling variances.
    assert parameters.start[1] == approx(np.log(0.8**2 * 8), abs=0.05)


@pytest.mark.parametrize("family", [*FAMILIES, "student_t", "beta_prime"])
def test_an_ordinary_fit_starts_near_its_end_and_takes_few_steps(family):
    like = {"student_t": "gaussian", "beta_prime": "gamma"}.get(family, family)
    data = portfolio(like, n=400, spread=0.4)
    if family == "beta_prime":
        data["y"] *= 3 / np.random.default_rng(1).gamma(4, size=400)
    maximum = maximum_of(TWO, data, **options(like) | {"family": family})
    parameters = maximum.criterion.parameters
    distances = np.abs(maximum.theta - parameters.start)
    assert np.delete(distances, parameters.of_family).max() < (0.35 if like == family else 1)
    assert maximum.optimum.iterations <= (7 if like == family else 14)


@pytest.mark.parametrize("link", ["identity", "log"])
def test_the_first_predictor_fits_the_overall_mean_with_its_offset(link):
    rows = portfolio("gamma", n=40).assign(o=lambda d: d["w"] / 3)
    problem = problem_of("y ~ 1 + offset(o)", rows, link=link)
    layout = lay_out(problem, 1)
    (beta,) = layout.nearest_beta(layout.rows.products_with_flat_predictor(problem.family))
    assert problem.family.link.inverse(beta + rows["o"]).mean() == approx(rows["y"].mean())


def test_alpha_starts_at_a_half_and_is_searched_as_the_log_of_its_factor_on_the_variance():
    rows = {"y": [0, 3, 12, 40, 5, 0]}
    _, parameters, _ = start_of("y ~ 1", rows, family="negative_binomial")
    assert parameters.start == approx([np.log(1 + 0.5 * np.mean(rows["y"]))])


def test_the_information_about_a_gamma_scale_is_that_of_its_shape():
    """For the shape k = 1/φ, n rows have the information n k² (ψ′(k) − 1/k) about log k."""
    rows = portfolio("gamma", n=200)
    maximum = maximum_of("y ~ 1", rows, family="gamma", method="ML")
    k = 1 / maximum.solution.scale
    expected = 200 * k**2 * (special.polygamma(1, k) - 1 / k)
    assert maximum.optimum.point.information[0, 0] == approx(expected, rel=1e-4)


def test_a_constant_response_and_an_impossible_link_are_refused():
    with pytest.raises(errors.DataError, match="does not vary"):
        hglm.fit("y ~ x", {"y": [2.0] * 4, "x": [1, 2, 3, 5]})
    with pytest.raises(errors.ModelError, match="No starting values"):
        hglm.fit("y ~ 0 + x", {"y": [1, 2, 4], "x": [-1, 1, 2]}, family="poisson", link="identity")


@pytest.mark.parametrize("shift", [-6.0, 0.0, 6.0])
@pytest.mark.parametrize("joint", [False, True])
def test_the_mode_is_found_from_afar_in_few_expansions(shift, joint):
    """With gamma effects, u = (claims + α) / (expected + α) in each level."""
    data = portfolio(n=60, levels=(6, 1))
    h, parameters, coef = start_of("y ~ (1 | g)", data, {"g": 0.5}, **options("poisson"))
    begin = coef + np.append(shift * np.resize([1, 0.5, 0], 6), 0.4)
    with h.limited(16), np.errstate(all="ignore"):
        mode = find_mode(h, begin, parameters.dispersions(parameters.start), joint, 1e-14)
    sums = data.assign(claims=data["w"] * data["y"]).groupby("g")[["claims", "w"]].sum()
    wanted = (sums["claims"] + 2) / (np.exp(mode.coef[-1]) * sums["w"] + 2)
    assert np.exp(mode.coef[:6]) == approx(wanted.to_numpy(), rel=1e-6)
    assert wanted.mean() == approx(1) if joint else mode.coef[-1] == begin[-1]
    with h.limited(1):
        assert find_mode(h, begin, parameters.dispersions(parameters.start), joint, 1e-14) is None
    assert h.budget == np.inf


def test_a_long_step_is_shortened_to_its_logarithm_one_effect_at_a_time():
    h, _, coef = start_of("y ~ x + (1 | g)", portfolio(n=30, levels=(2, 1)), **options("poisson"))
    coef = np.append([0.0, 0.0], h.beta_centre + np.array([2.0, 0.0]))
    # β has come 2 already, so it may go 5 at once, and 15 counts as 3.
    shares = _damping(h, coef, np.array([0.5, 8.0, 15.0, 1.0]))
    assert shares * [1, 8, 3, 3] == approx(1 + np.log([1, 8, 3, 3]))


def test_an_indefinite_information_keeps_its_axes_and_loses_its_signs():
    assert _made_positive(np.array([[1.0, 3.0], [3.0, 1.0]])) == approx(np.array([[3, 1], [1, 3]]))


def test_the_information_of_a_one_way_layout_is_the_expected_one():
    """At the estimates, log φ has n − q degrees of freedom, and log(φ + 8 λ) has q − 1."""
    maximum = maximum_of("y ~ (1 | g)", one_way(np.arange(12.0) / 4))
    _, variance = maximum.criterion.parameters.natural(maximum.theta).values()
    (log_slope,) = maximum.criterion.parameters.priors[0].variance.log_slope(maximum.theta[1:])
    between = np.array([1, 8 * variance * log_slope]) / (1 + 8 * variance)
    expected = np.diag([84 / 2, 0]) + 11 / 2 * np.outer(between, between)
    assert maximum.optimum.point.information == approx(expected, rel=1e-4)


def ended_at(criterion, first, x, information):
    return Optimum(replace(first, information=np.diag(information)), np.array(x), True, 1, 0.0)


def test_other_starts_try_a_zero_as_large_and_a_doubtful_variance_as_zero():
    data = portfolio("gaussian", n=60).assign(k=lambda d: d.index % 4)
    criterion, first = criterion_of("y ~ (1 | g) + (1 | h) + (1 | k)", data)
    information = [50.0, 4.0, 4.0, 4.0]  # Three standard errors of a variance's θ are 1.5.
    found = other_extremes(criterion, ended_at(criterion, first, [-1, 0, 1.4, 1.6], information))
    assert np.array(list(found)) == approx(np.array([[-1, 3, 1.4, 1.6], [-1, 0, 0, 1.6]]))
    found = other_extremes(criterion, ended_at(criterion, first, [-1, 0, 5.0, 2.0], information))
    assert np.array(list(found)) == approx(np.array([[-1, 5, 5, 2]]))


@pytest.mark.parametrize(("split", "swapped"), [(5, True), (6, False)])
def test_the_variances_of_terms_that_group_alike_are_swapped(split, swapped):
    data = one_way(np.arange(10.0)).assign(
        k=lambda d: 2 * d["g"] + (d["g"] < split) * (d.index % 2)
    )
    criterion, first = criterion_of("y ~ (1 | g) + (1 | k)", data)
    found = swaps(criterion, ended_at(criterion, first, [0.1, 2.0, 0.5], np.ones(3)))
    assert [x.tolist() for x in found] == [[0.1, 0.5, 2.0]] * swapped


@pytest.mark.parametrize(("chi_squared", "is_outlier"), [(20.4, False), (21.2, True)])
def test_an_outlying_level_gives_a_start_that_takes_it_in(chi_squared, is_outlier):
    """Among 30 levels the limit is 2 log 30 + 14 = 20.8, for a mean of variance λ + 1/8."""
    mean = np.sqrt(chi_squared * (0.1 + 1 / 8))
    criterion, first = criterion_of("y ~ 0 + (1 | g)", one_way([mean] + [0] * 29), {"scale": 1})
    (prior,) = criterion.parameters.priors
    x = np.log1p([0.1 / prior.variance.unit])
    wider = widened(criterion, Optimum(criterion.evaluate(x, first, 1e-12), x, True, 1, 0.0))
    assert (wider is not None) == is_outlier
    if is_outlier:
        assert list(wider.natural(wider.start).values()) == approx([0.1 + 2 * mean**2 / 30], 1e-4)


@pytest.mark.parametrize(
    ("link", "effect", "share", "separates"),
    [
        ("logit", 4.0, 1.0, True),
        ("logit", 3.7, 1.0, False),
        ("probit", 2.2, 1.0, True),
        ("probit", 2.1, 1.0, False),
        ("logit", 20.0, 0.3, True),
        ("logit", 20.0, 0.2, False),
    ],
)
def test_a_term_separates_if_huge_and_a_quarter_of_rows_are_certain(link, effect, share, separates):
    """Huge is a mean square of 15 logits, and a probit is π / √3 logits."""
    data = {"g": np.arange(40) // 4, "y": np.arange(40) % 2}
    maximum = maximum_of("y ~ (1 | g)", data, family="binomial", link=link, random="normal")
    effects = effect * np.resize([1, -1], 10) * (np.arange(10) < 10 * share)
    mode = replace(maximum.mode, coef=np.append(effects, 0.0))
    h, response = maximum.criterion.h, maximum.dispersions.response
    assert term_separates(h, mode, response, h.spans[0]) == separates
