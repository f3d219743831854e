"""How rows become coefficients, and the linear model that stands for a fit, by dense algebra."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from posed import maximum_of, problem_of
from pytest import approx
from scipy import stats
from simulate import options, portfolio

import hglm
from hglm.solver import Options, Outputs, Refits, solve
from hglm.solver.averaging import _equivalent_variance, _Profile
from hglm.solver.posterior import _farthest_shifts
from hglm.solver.rows import lay_out
from hglm.solver.rows.cells import merge_cells
from hglm.solver.stages import fit_by_likelihood
from hglm.solver.standard_errors import free_parameters, inner_parameters, standard_errors
from hglm.solver.working import Spectrum, WorkingSystem


@pytest.mark.parametrize(
    ("n", "n_cells", "merged"),
    [
        (20_000, 5_000, True),
        (19_999, 5_000, False),
        (20_000, 13_000, False),
        (20_000, 20_000, False),
    ],
)
def test_rows_are_merged_where_they_are_many_and_few_cells_are_left(n, n_cells, merged):
    rng = np.random.default_rng(0)
    # The repeats lie in a few large cells, which a sample finds however many others there are.
    x = np.where(np.arange(n) < n_cells, np.arange(n), np.arange(n) % 7) / 10
    rows = pd.DataFrame({"x": x, "y": rng.normal(size=n), "w": rng.uniform(1, 2, n)})
    cells, records = merge_cells(problem_of("y ~ x", rows, weights="w").data)
    assert (records is not None) == merged
    if merged:
        sums = rows.assign(y=rows["w"] * rows["y"]).groupby("x")[["y", "w"]].sum()
        assert np.allclose([cells.weights, cells.y], [sums["w"], sums["y"] / sums["w"]])


@pytest.mark.parametrize("origin", [0.0, 2e4])
def test_aliases_and_a_basis_for_columns_far_from_zero(origin):
    rows = portfolio("gaussian", n=40).assign(x=lambda d: d["x"] + origin)
    rows["twin"] = 3 - 2 * rows["x"]
    layout = lay_out(problem_of("y ~ x + twin + w", rows), 1)
    assert layout.kept.tolist() == [True, True, False, True]
    columns = np.column_stack([np.ones(40), rows["x"], rows["w"]]) @ layout.basis
    assert layout.gram == approx(columns.T @ columns, abs=1e-6)
    assert np.linalg.cond(layout.gram) < 1e3
    assert columns @ layout.constant() == approx(np.ones(40))
    assert layout.column_ranges == approx([1, np.ptp(rows["x"]), np.ptp(rows["w"])])
    (relation,) = layout.aliases
    assert relation / relation[2] == approx([-3, 2, 1, 0], abs=1e-5)
    assert relation[3] == 0
    assert lay_out(problem_of("y ~ 0 + w", rows), 1).constant() is None


@pytest.fixture(scope="module")
def linear():
    rows = portfolio("gaussian", n=50, levels=(6, 4), spread=0.8)
    maximum = maximum_of("y ~ x + (1 + x | g) + (1 | h)", rows, weights="w")
    return rows, maximum, maximum.solution.working


def test_a_terms_spectrum_rebuilds_its_covariance_and_its_levels_information(linear):
    rows, maximum, working = linear
    spectrum = Spectrum(working, 0)
    covariance = maximum.solution.terms[0].distribution.covariance
    assert spectrum.to_user(spectrum.variances) == approx(covariance)
    along = np.column_stack([np.ones(50), rows["x"]]) @ spectrum.basis @ spectrum.directions
    information = pd.DataFrame(along**2).mul(rows["w"] / maximum.solution.scale, axis=0)
    assert spectrum.weights == approx(information.groupby(rows["g"]).sum().to_numpy().T)


def test_the_working_profile_of_a_linear_model_is_its_restricted_likelihood(linear):
    rows, maximum, working = linear
    solution = maximum.solution
    x = np.column_stack([np.ones(50), rows["x"]])
    same_g, same_h = (np.equal.outer(*[rows[name].to_numpy()] * 2) for name in "gh")
    rest = same_g * (x @ solution.terms[0].distribution.covariance @ x.T)
    rest += np.diag(solution.scale / rows["w"])

    def restricted(variance):
        whole = rest + variance * same_h
        information = x.T @ np.linalg.solve(whole, x)
        beta = np.linalg.solve(information, x.T @ np.linalg.solve(whole, rows["y"]))
        density = stats.multivariate_normal.logpdf(rows["y"], x @ beta, whole)
        return density - np.linalg.slogdet(information)[1] / 2

    profile = _Profile(WorkingSystem(working), Spectrum(working, 1), 0)
    low, high = profile.at(0.2), profile.at(3.0)
    change = (high.fit - high.penalty) - (low.fit - low.penalty)
    assert change == approx(restricted(3.0) - restricted(0.2), rel=1e-4)


def test_the_equivalent_variance_has_the_mixtures_95_percent_interval():
    variances, weights = np.array([0.2, 1.0, 6.0]), np.array([0.5, 0.3, 0.2])
    end = stats.norm.ppf(0.975) * _equivalent_variance(variances, weights) ** 0.5
    assert weights @ stats.norm.cdf(end / variances**0.5) == approx(0.975)


def test_a_mean_may_be_root_three_deviations_from_a_peak_that_moves_with_its_neighbours():
    rows = portfolio("gaussian", n=30, levels=(5, 3))
    held = {"scale": 1, "g": 0.5, "h": 0.2}
    maximum = maximum_of("y ~ 0 + (1 | g) + (1 | h)", rows, held, weights="w")
    z = pd.get_dummies(rows[["g", "h"]].astype(str)).to_numpy(float)
    hessian = z.T * rows["w"].to_numpy() @ z + np.diag([2] * 5 + [5] * 3)
    variances = np.linalg.inv(hessian).diagonal()
    expected = hessian @ np.sqrt(3 * variances) / hessian.diagonal()
    assert _farthest_shifts(maximum.criterion.h, maximum.mode, variances) == approx(expected)


def test_parameters_on_a_bound_or_of_a_singular_term_are_not_free(linear):
    _, maximum, _ = linear
    parameters = maximum.criterion.parameters
    theta = maximum.theta.copy()
    theta[-1] = 0.0
    assert inner_parameters(parameters, theta).tolist() == [True] * 4 + [False]
    assert free_parameters(parameters, theta).tolist() == [True] * 4 + [False]
    theta[3] = 0.0  # The last pivot of the slopes' covariance.
    assert free_parameters(parameters, theta).tolist() == [True] + [False] * 4


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_refit_equals_a_fresh_fit_of_the_other_response(family):
    rows = portfolio(family, n=80, levels=(10, 1))
    other = rows.assign(y=np.where(rows["g"] < 4, rows["y"] + 1, rows["y"]))
    problem = problem_of("y ~ x + (1 | g)", rows, **options(family))
    found = Refits(problem, Options())(other["y"].to_numpy())
    fresh = hglm.fit("y ~ x + (1 | g)", other, **options(family))
    assert found.beta == approx(fresh.params.to_numpy(), abs=1e-3)
    assert list(found.natural.values())[-1] == approx(fresh.lambdas["g"], rel=1e-2)
    assert Refits(problem, Options(maxiter=0))(other["y"].to_numpy()) is None


def test_only_the_outputs_that_were_asked_for_are_computed():
    rows = portfolio("poisson", n=60, levels=(6, 1))
    problem = problem_of("y ~ x + (1 | g)", rows, **options("poisson"), random="normal")
    bare = solve(problem, Options())
    assert (bare.errors, bare.sampling, bare.balance, bare.terms[0].posterior) == (None,) * 4
    assert bare.cov_type == "conditional"
    balance = solve(problem, Options(), Outputs(checks=True)).balance
    assert (balance.actual, balance.factor) == (approx(rows["w"] @ rows["y"]), 1)


def test_a_small_fit_is_polished_unless_it_is_a_refit():
    problem = problem_of("y ~ x + (1 | g)", portfolio(n=60, levels=(6, 1)), **options("poisson"))
    polished, rough = (solve(problem, Options("ML", polish=x)) for x in (True, False))
    assert polished.decrement < 1e-10
    assert rough.iterations < polished.iterations


@pytest.mark.parametrize("information", [[[1.0, 2.0], [2.0, 1.0]], [[1.0, 0.0], [0.0, np.inf]]])
def test_an_information_that_is_no_maximums_gives_no_errors(information, monkeypatch):
    maximum = maximum_of("y ~ (1 | g)", portfolio("gaussian", n=60, levels=(6, 1)))
    name = "hglm.solver.standard_errors.observed_information"
    monkeypatch.setattr(name, lambda *_: np.array(information))
    assert np.isnan(list(standard_errors(maximum.criterion, maximum.optimum).values())).all()


def test_propagation_of_a_normal_likelihood_has_the_exact_posterior_covariance():
    """A t with a huge df is normal, but is not known to be, so it is propagated."""
    rows = portfolio("gaussian", n=30, levels=(5, 3))
    problem = problem_of(
        "y ~ x + (1 | g) + (1 | h)", rows, {"g": 0.5, "h": 0.2}, family="student_t"
    )
    problem = problem.holding(replace(problem.family, df=1e6), 0.7)
    with np.errstate(all="ignore"):
        maximum = fit_by_likelihood(problem, Options(integration="propagation"))
    found = maximum.local.correction.moments().covariance
    exact = maximum.criterion.h.trace_weights(maximum.mode.hessian, whole=False)
    assert found.on_data == approx(exact.on_data, abs=1e-4)
    assert found.on_prior == approx(exact.on_prior, abs=1e-4)
