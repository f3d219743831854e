"""What the corrections know of the posterior, and how it is shared out, against plain sums."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from posed import criterion_of, maximum_of, problem_of
from pytest import approx
from scipy import special, stats
from simulate import options, portfolio

from hglm.solver import Options, Outputs, solve
from hglm.solver.corrections import Nesting, choose_correction
from hglm.solver.corrections.coupling import coupled_effects
from hglm.solver.corrections.factors import Factors
from hglm.solver.corrections.propagation import _inverse_roots, _Run
from hglm.solver.corrections.rule import SUFFICIENT, NodeMoments, Rule
from hglm.solver.posterior import _entry_weights, posterior_moments, predictive
from hglm.solver.separation import separated_coefficients
from hglm.solver.solution import _absorbed, collect

ROWS = portfolio("poisson", n=48, levels=(4, 3)).assign(sub=lambda d: 2 * d["g"] + d.index % 2)
NORMAL = options("poisson") | {"random": "normal"}
NESTED = "y ~ 0 + (1 | g) + (1 | sub)"


@pytest.mark.parametrize("child", ["normal", "gamma"])
def test_nested_levels_have_the_moments_of_a_sum_over_a_grid(child):
    rows = pd.DataFrame(
        {"g": [0, 0, 1, 1], "sub": range(4), "y": [0, 9, 1, 0], "e": [1, 4, 0.5, 2]}
    )
    settings = {"family": "poisson", "exposure": "e", "random": {"g": "normal", "sub": child}}
    maximum = maximum_of(NESTED, rows, {"g": 0.6, "sub": 0.4}, integration="quadrature", **settings)
    found, mode = maximum.local.correction.moments(), maximum.mode.coef
    a, b = np.ix_(np.linspace(-6, 6, 121), np.linspace(-14, 5, 191))
    prior = -(b**2) / 0.8 if child == "normal" else (b - np.exp(b)) / 0.4
    first, second = (np.exp(prior + y * (a + b) - e * np.exp(a + b)) for y, e in [(0, 1), (9, 4)])
    mass = second * first.sum(axis=1, keepdims=True) * np.exp(-(a**2) / 1.2)

    def mean(x):
        return (mass * x).sum() / mass.sum()

    def variance(x):
        return mean((x - mean(x)) ** 2)

    means, laplace, widening = mode + found.shifts, found.laplace, found.widening
    of_parent, of_child = (laplace.on_prior + widening.on_prior)[[0, 3]]
    of_sum = (laplace.on_data + widening.on_data)[3] + widening.on_data[0]
    assert (means[0], of_parent) == approx((mean(a), variance(a)), abs=1e-5)
    log_mean = (means + found.log_mean_excess)[[0, 3]].sum() + of_sum / 2
    assert log_mean == approx(np.log(mean(np.exp(a + b))), abs=1e-5)
    # A conjugate child's own variance is Laplace's.
    expected = mean(b), variance(b), variance(a + b)
    assert (means[3], of_child, of_sum) == approx(expected, abs=1e-5 if child == "normal" else 0.01)


def test_the_finest_nested_term_is_paired_with_its_finest_parent():
    rows = ROWS.assign(top=ROWS["g"] // 2)
    h = criterion_of("y ~ (1 | top) + (1 | sub) + (1 | h) + (1 | g)", rows, **NORMAL)[0].h
    found = Nesting.find(h, [0, 1, 2, 3])
    assert (found.parent, found.child, found.parent_of.tolist()) == (3, 1, [0, 0, 1, 1, 2, 2, 3, 3])
    assert Nesting.find(h, [0, 2, 3]).child == 3
    assert Nesting.find(h, [2, 3]) is None


@pytest.mark.parametrize(
    ("terms", "random", "asked", "name", "description"),
    [
        ("g", "gamma", "closed_form", "closed_form", "exact"),
        ("g h", "gamma", "closed_form", "closed_form", "corrected Laplace"),
        ("g h", "gamma", "nested", "closed_form", "corrected Laplace"),
        ("g", "gamma", "laplace", "laplace", "Laplace"),
        ("g", "normal", "closed_form", "laplace", "Laplace"),
        ("g", "normal", "levels", "levels", "quadrature, 13 nodes"),
        ("g", "normal", "quadrature", "quadrature", "quadrature, 25 nodes"),
        ("g h", "normal", "nested", "levels", "corrected by level"),
        ("g sub", "normal", "nested", "nested", "quadrature, nested"),
        ("g sub h", "normal", "nested", "nested", "corrected by nested level"),
        ("g h", "normal", "propagation", "propagation", "expectation propagation"),
    ],
)
def test_each_correction_says_what_it_is(terms, random, asked, name, description):
    formula = "y ~ " + " + ".join(f"(1 | {x})" for x in terms.split())
    criterion, _ = criterion_of(formula, ROWS, **NORMAL | {"random": random})
    found = choose_correction(criterion.h, criterion.parameters, asked)
    assert (found.name, found.description, found.accurate) == (name, description, True)
    assert found.smooth == (name in ("laplace", "closed_form", "quadrature"))
    assert found.changes_variances == (name not in ("laplace", "closed_form"))


@pytest.mark.parametrize(("second", "n_pairs"), [("g", 4), ("sub", 0), ("h", 0)])
def test_effects_are_coupled_where_they_have_the_same_levels(second, n_pairs):
    criterion, _ = criterion_of("y ~ (1 | g)", ROWS, dispersion=f"~ (1 | {second})")
    pairs = coupled_effects(criterion.h, criterion.parameters, [0, 1])
    assert pairs.T.tolist() == [[j, 4 + j] for j in range(n_pairs)]
    found = choose_correction(criterion.h, criterion.parameters, "levels")
    assert (found.name, found.description) == ("levels", "corrected by level")


@pytest.mark.parametrize(
    ("mean", "variance", "moved"),
    [
        (1.9, 4, False),
        (2.1, 4, True),
        (-0.1, 4, True),
        (1, 5.9, False),
        (1, 6.1, True),
        (1, 2.6, True),
    ],
)
def test_a_factors_nodes_are_kept_while_its_distribution_stays_near(mean, variance, moved):
    calls = []
    factors = Factors(lambda x: calls.append(x) or -(x**2), np.ones(2), np.zeros(2), 1)
    factors.tilt(np.array([1.0, 0.0]), np.array([4.0, 0.3]))
    factors.tilt(np.array([mean, 0.0]), np.array([variance, 0.3]))
    assert len(calls) == 1 + moved


@pytest.mark.parametrize(
    ("variance", "count"), [(0.0, 12), (0.6, 12), (0.7, 16), (4, 36), (90, 64)]
)
def test_a_wider_factor_gets_more_nodes(variance, count):
    factors = Factors(lambda x: -(x**2) / 2, np.ones(2), np.zeros(2), 1)
    factors.tilt(np.zeros(2), np.array([variance, variance / 2]))
    assert len(factors.nodes) == count


def test_the_cumulants_of_a_factor_whose_mean_is_off_its_nodes_centre():
    factors = Factors(lambda x: x - np.exp(x), np.array([0.1]), np.array([-1.0]), 1)
    factors.tilt(np.array([0.4]), np.array([1.5]))
    nodes = stats.rv_discrete(values=(factors.nodes[:, 0], factors.posterior[:, 0]))
    assert np.ravel(list(factors.cumulants().values())) == approx(nodes.stats(moments="sk"))


def test_a_singular_covariance_is_whitened_as_if_it_had_twelve_digits():
    (root,) = _inverse_roots(np.diag([0.0, 4.0, 9.0])[None])
    assert np.abs(root) == approx(np.diag([1e6 / 3, 1 / 2, 1 / 3]))


@pytest.mark.parametrize(
    ("misses", "shares", "settled"),
    [
        ([5, 2, 3, 1, 2, 0.01], [0.85, 0.85, 0.595, 0.595, 0.4165], True),
        ([5, np.nan], [0.85], False),
        ([1.0] * 99, [0.85] * 80, False),
    ],
)
def test_sweeps_are_damped_further_whenever_one_misses_by_more(misses, shares, settled):
    taken = []
    run = SimpleNamespace(
        _sweep=iter(misses).__next__, _all_factors=[SimpleNamespace(update=taken.append)]
    )
    assert _Run._settle(run, 0.1) == settled
    assert taken == approx(shares)


def test_propagation_goes_on_from_its_last_stand_ins_or_else_from_laplaces(monkeypatch):
    criterion, first = criterion_of(
        "y ~ x + (1 | g) + (1 | h)",
        ROWS.assign(w=0.2, y=5 * (ROWS["y"] > 1)),
        integration="propagation",
        **NORMAL,
    )
    sweeps, sweep = [], _Run._sweep
    monkeypatch.setattr(_Run, "_sweep", lambda run: sweeps.append(1) or sweep(run))
    assert criterion.evaluate(first.x, first, 1e-8).value == approx(first.value)
    assert len(sweeps) == 1
    criterion.correction.last_run = [(np.nan, np.nan)]
    with np.errstate(all="ignore"):
        assert criterion.evaluate(first.x, first, 1e-12).value == approx(first.value)
    assert 3 < len(sweeps) < 15


@pytest.mark.parametrize(
    ("n_heavy", "end", "nodes"), [(1, 0, (-4.5, 4.5)), (2, 0, (-5.25, 4.5)), (2, -1, (-4.5, 5.25))]
)
def test_a_rule_is_widened_on_the_side_where_over_one_level_in_a_hundred_needs_it(
    n_heavy, end, nodes
):
    rule = Rule(SUFFICIENT, 1)
    posterior = np.tile(special.softmax(-(rule.nodes**2) / 2)[:, None], 100)
    posterior[end, :n_heavy] = 2e-3
    assert (rule.improve(posterior), rule.accurate) == (n_heavy > 1, n_heavy == 1)
    assert rule.nodes[[0, -1]] == approx(nodes)


def test_a_coarse_rule_is_refined_by_a_third_until_it_is_the_finest():
    rule, steps = Rule(SUFFICIENT, 1), []
    while rule.improve((np.arange(len(rule.nodes)) == 2)[:, None] * 1.0):
        steps.append(rule.nodes[1] - rule.nodes[0])
    assert steps == approx(0.75 * (2 / 3) ** np.arange(1, 11))


def test_a_node_with_no_mass_or_no_value_counts_for_nothing():
    nodes, posterior = np.array([[1.0], [3.0], [np.inf]]), np.array([[0.25], [0.75], [0.0]])
    with np.errstate(invalid="ignore"):
        found = NodeMoments.of(nodes, posterior)
    assert np.ravel(found) == approx([2.5, 0.75, np.log(0.25 * np.e + 0.75 * np.e**3)])
    rule = Rule(SUFFICIENT, 1)
    gains = np.where(np.arange(13) == 6, -2.0, np.nan)[:, None]
    correction, posterior = rule.integrate(gains)
    assert (correction, posterior[6]) == (approx([stats.norm.logpdf(2) + np.log(0.75)]), [1])


def test_without_a_correction_a_mean_is_its_mode_less_half_its_skew():
    """For a Poisson level with the fitted total m and the variance s, that is −m s² / 2."""
    maximum = maximum_of("y ~ 0 + (1 | g)", ROWS, {"g": 0.5}, **NORMAL)
    found = posterior_moments(maximum.criterion.h, maximum.mode, maximum.dispersions, None)
    totals = np.bincount(ROWS["g"], ROWS["w"]) * np.exp(maximum.mode.coef)
    assert found.coef - maximum.mode.coef == approx(-totals / (totals + 2) ** 2 / 2)
    assert found.covariance.on_prior == approx(1 / (totals + 2))


def row_variances(maximum, weights):
    rows, response = maximum.criterion.h.rows, maximum.dispersions.response
    return rows.sum_over_records(lambda records: records.forms[0], response, [], [weights])


SLOPES = {"g": np.array([[0.5, 0.1], [0.1, 0.3]])}


@pytest.mark.parametrize(
    ("terms", "held", "level"),
    [
        ("(1 | sub) + (1 | g)", {"g": 0.5, "sub": 0.3}, "sub"),
        ("(1 | h) + (1 | g)", {"g": 0.5, "h": 0.3}, "g"),
        ("(1 + x | g)", SLOPES, "g"),
        ("(1 | h) + (0 + x | g)", {"g": 0.5, "h": 0.3}, "h"),
    ],
)
def test_each_finest_level_has_the_mean_posterior_variance_of_its_rows(terms, held, level):
    maximum = maximum_of(f"y ~ 1 + {terms}", ROWS, held, **NORMAL)
    found = predictive(maximum.criterion, maximum.local)
    rows, response = maximum.criterion.h.rows, maximum.dispersions.response
    eta = rows.sum_over_records(lambda records: records.products[0], response, [found.coef])
    shared, exact = (
        np.bincount(ROWS[level], ROWS["w"] * np.exp(eta) * row_variances(maximum, weights))
        for weights in (found.variance_weights, found.moments.covariance.on_data)
    )
    assert shared == approx(exact)
    if "0 + x" in terms:  # The other term's intercepts take over this slope's variance.
        assert not found.blocks[-1][:, -1, -1].any()


def test_blocks_as_weights_give_each_row_its_quadratic_form():
    formula = "y ~ (1 + x | g) + (1 | h)"
    maximum = maximum_of(formula, ROWS, SLOPES | {"h": 0.2}, **NORMAL)
    rng = np.random.default_rng(0)
    roots, scalars = rng.normal(size=(4, 2, 2)), rng.normal(size=(3, 1, 1))
    blocks = roots @ roots.transpose(0, 2, 1)
    slots = problem_of(formula, ROWS, **NORMAL).data.slots[0]
    z = np.array([np.ones(48) if slot.values is None else slot.values for slot in slots])
    expected = np.einsum("ai,iab,bi->i", z, blocks[ROWS["g"]], z) + scalars[ROWS["h"], 0, 0]
    weights = _entry_weights(maximum.criterion.h, [blocks, scalars])
    assert row_variances(maximum, weights) == approx(expected)


def test_under_the_identity_link_only_a_second_predictor_needs_variances():
    held = {"g": 0.5}
    rows = portfolio("gaussian", n=48, levels=(4, 3))
    rows["y"] *= 1 + rows["h"]
    maximum = maximum_of("y ~ (1 | g)", rows, held, dispersion="~ (1 | h)")
    found = predictive(maximum.criterion, maximum.local)
    assert not found.blocks[0].any()
    assert found.blocks[1].ravel() == approx(found.moments.covariance.on_prior[4:7])


def test_a_posteriors_errors_add_what_beta_leaves_to_the_exact_variance():
    rows = ROWS.assign(w=0.25, y=4.0 * (ROWS["y"] > 1))
    problem = problem_of("y ~ (1 | g)", rows, {"g": 0.7}, **NORMAL)
    found = solve(problem, Options(integration="quadrature"), Outputs(posterior=True))
    (term,) = found.terms
    expected = np.bincount(rows["g"], rows["w"]) * np.exp(found.beta)
    v = np.linspace(-7, 7, 281)[:, None]
    claims = np.bincount(rows["g"], rows["w"] * rows["y"])
    mass = special.softmax(claims * v - expected * np.exp(v) - v**2 / 1.4, axis=0)
    exact = (mass * v**2).sum(axis=0) - (mass * v).sum(axis=0) ** 2
    laplace = 1 / (expected * np.exp(term.modes[0]) + 1 / 0.7)
    assert term.posterior.errors[0] ** 2 == approx(term.errors[0] ** 2 - laplace + exact)


@pytest.mark.parametrize(
    ("weight", "taken", "absorbed"),
    [(3.0, 1e-7, True), (3.0, 2e-7, False), (4e-4, 0.0, False), (6e-4, 0.0, True)],
)
def test_a_term_is_absorbed_if_it_takes_none_of_the_freedom_that_it_would_alone(
    weight, taken, absorbed
):
    inverse = np.array([1.0, 1.0 - taken])
    assert _absorbed(inverse / 2, np.full(2, 2.0), np.full(2, 2 * weight)) == absorbed


@pytest.mark.parametrize(("above", "on_bound"), [(4.9, True), (5.1, False)])
def test_a_scale_within_five_of_its_least_log_is_on_that_bound(monkeypatch, above, on_bound):
    maximum = maximum_of("y ~ (1 | g)", ROWS)
    parameters = replace(maximum.criterion.parameters, least_log_scale=maximum.theta[0] - above)
    monkeypatch.setattr(maximum.criterion, "parameters", parameters)
    assert collect(maximum).scale_on_bound == on_bound


def test_h_is_that_of_the_users_effects_and_has_no_part_for_a_term_that_vanished():
    held = SLOPES | {"scale": 0.8, "h": 0.0}
    found = maximum_of("y ~ 1 + (1 + x | g) + (1 | h)", ROWS, held).solution
    a, b = modes = found.terms[0].modes
    means = found.beta + a[ROWS["g"]] + b[ROWS["g"]] * ROWS["x"]
    conditional = stats.norm.logpdf(ROWS["y"], means, 0.8**0.5).sum()
    prior = stats.multivariate_normal.logpdf(modes.T, cov=SLOPES["g"]).sum()
    assert (found.conditional, found.h) == approx((conditional, conditional + prior))
    assert (found.n_parameters, found.fixed_df, found.mean_zeta) == ((0, 0), 1, 0)
    assert (found.likelihood_error, found.shape_distance, found.n_limited) == (None, 0, 0)


def test_the_mean_of_a_second_predictor_is_over_the_rows():
    found = maximum_of("I(y * w) ~ x", ROWS, family="gamma", hurdle="~ w").solution
    assert found.mean_zeta == approx(found.beta[2] + found.beta[3] * ROWS["w"].mean())


def test_only_the_columns_that_move_in_a_separated_direction_are_named():
    rows = ROWS.assign(y=ROWS["y"] * (ROWS["f"] != "b"), big=1e3 * ROWS["x"])
    rows["small"] = 1e-3 * (rows["f"] == "b")
    maximum = maximum_of("y ~ big + small + w", rows, **options("poisson"))
    found = separated_coefficients(maximum.criterion.h, maximum.mode)
    assert found.tolist() == [False, False, True, False]


def test_a_prediction_under_a_log_link_has_the_exact_mean_of_a_skewed_posterior():
    """A gamma response has no total to be matched to, so nothing else would mend that mean."""
    rows = {"g": [0, 1], "y": [0.2, 6.0]}
    settings = {"family": "gamma", "random": "normal", "integration": "quadrature"}
    maximum = maximum_of("y ~ 0 + (1 | g)", rows, {"scale": 1, "g": 1.5}, **settings)
    found = predictive(maximum.criterion, maximum.local)
    v = np.linspace(-9, 12, 421)[:, None]
    mass = special.softmax(-np.exp(-v) * rows["y"] - v - v**2 / 3, axis=0)
    assert np.exp(found.coef + found.blocks[0].ravel() / 2) == approx((mass * np.exp(v)).sum(0))
