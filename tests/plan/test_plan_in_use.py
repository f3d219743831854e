"""What reads the plan: warnings, refits and saved files."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import hglm
from hglm import errors

SAVED = Path(__file__).parents[1] / "saved"


def heard_from(*arguments, **options):
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        hglm.fit(*arguments, **options)
    return " ".join(str(warning.message) for warning in heard)


def counts_with_excess(n, excess):
    """Counts of mean 100, half of them below and half above, with X² / n = excess."""
    y = np.round(100 + np.sqrt(100 * excess) * np.resize([-1, 1], n))
    return {"y": y}


@pytest.mark.parametrize(
    ("n", "excess", "warned"),
    [(5000, 1.21, False), (5000, 1.44, True), (150, 1.44, False), (180, 1.44, True)],
)
def test_overdispersion_must_be_both_material_and_significant(n, excess, warned):
    """The squares exceed n by 0.44 n, which is four standard errors of √(2 n) at n = 165."""
    said = heard_from("y ~ 1", counts_with_excess(n, excess), family="poisson")
    assert ("overdispersed" in said) == warned


@pytest.mark.parametrize(("zeros", "warned"), [(50, False), (51, True)])
def test_a_named_quasi_fit_warns_once_most_counts_are_zero(zeros, warned):
    rows = {"y": np.arange(100) >= zeros}
    assert (
        "on the edge" in heard_from("y ~ 1", rows, family="quasipoisson", method="ML")
    ) == warned
    assert not heard_from("y ~ 1", rows, family="quasipoisson")


@pytest.mark.parametrize(("limit", "shown"), [(29, False), (30, True)])
def test_errors_of_dispersions_come_with_a_fit_up_to_a_number_of_links(monkeypatch, limit, shown):
    monkeypatch.setattr("hglm.plan.thresholds.MOST_COUPLINGS", limit)
    rng = np.random.default_rng(0)
    t = np.arange(300) % 30  # A series of 30 times has 29 links.
    rows = {"t": t, "y": np.sin(t / 3) + rng.normal(size=300)}
    fit = hglm.fit("y ~ (1 | t)", rows, random=hglm.AR1())
    assert ("Dispersion parameters" in str(fit.summary())) == shown


def test_thin_slopes_beside_extra_zeros_are_not_said_to_have_failed():
    rng = np.random.default_rng(0)
    g, x = np.repeat(np.arange(150), 4), rng.normal(size=600)
    eta = -0.7 + rng.normal(0, 0.8, 150)[g] + rng.normal(0, 0.5, 150)[g] * x
    rows = {"g": g, "x": x, "y": rng.poisson(np.exp(eta)) * (rng.random(600) > 0.25)}
    said = heard_from("y ~ x + (1 + x | g)", rows, family="poisson", inflation="~ 1")
    assert "no correction beside a second predictor" in said
    assert "did not converge" not in said


def test_pearsons_scale_is_refused_beside_extra_zeros_for_that_reason():
    with pytest.raises(errors.ModelError, match="cannot be combined with inflation="):
        hglm.fit("y ~ 1", {"y": [0, 0, 1, 4]}, family="poisson", inflation="~ 1", scale="pearson")


def test_the_plan_says_when_there_is_no_marginal_covariance():
    rows = {"y": [0, 0, 0, 1, 3, 2, 0, 4], "f": list("aaabbbbb")}
    settings = {"family": "poisson", "cov_type": "marginal"}
    assert hglm.fit("y ~ 1", rows, **settings).cov_type == "marginal"
    assert "no marginal covariance" in heard_from("y ~ f", rows, **settings)
    with pytest.warns(errors.HGLMWarning):
        separated = hglm.fit("y ~ f", rows, **settings)
    assert separated.cov_type == "conditional"
    assert "separated" in separated.plan.loc["cov_type", "reason"]


def test_one_conjugate_term_is_predicted_by_credibility_and_has_regular_errors():
    rows = {"y": [0, 1, 0, 5, 3, 4, 0, 2, 9], "g": list("aaabbbccc")}
    plan = hglm.fit("y ~ (1 | g)", rows, family="poisson").plan
    assert plan.loc["prediction", "choice"] == "credibility"
    assert "hardly depend" in plan.loc["cov_type", "reason"]


@pytest.mark.parametrize(("integration", "words"), [("auto", "corrected"), ("laplace", "Laplace")])
def test_the_summary_names_the_integration_of_a_double_hglm(integration, words):
    rng = np.random.default_rng(0)
    g = np.arange(200) % 8
    rows = {"g": g, "y": rng.normal(g, np.exp(g / 8))}
    fit = hglm.fit("y ~ (1 | g)", rows, dispersion="~ (1 | g)", integration=integration)
    assert re.search(rf"Integration:? +{words}", str(fit.summary()))


def test_a_bootstrap_keeps_moments_though_its_draws_are_gamma():
    y = np.random.default_rng(0).lognormal(0, 1.3, 1000)
    fit = hglm.fit("y ~ 1", {"y": y}, family="gamma")
    draws = fit.simulate(2, seed=1)
    pearson = (draws.var() / draws.mean() ** 2).to_numpy()
    assert fit.bootstrap(2, seed=1)["scale"].to_numpy() == approx(pearson, rel=1e-4)


def test_the_plan_is_saved_and_exported(tmp_path):
    rng = np.random.default_rng(0)
    rows = {"y": rng.lognormal(0, 1.3, 600), "g": rng.integers(30, size=600)}
    fit = hglm.fit("y ~ (1 | g)", rows, family="gamma")
    fit.save(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(hglm.load(tmp_path / "fit.json").plan, fit.plan)
    fit.export(tmp_path / "fit.md")
    assert "heavier tail than the gamma family" in (tmp_path / "fit.md").read_text("utf-8")


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("v2_moments", {"scale": "pearson", "criteria": "quasi-likelihood"}),
        ("v2_small_design", {"integration": "exact", "ddf": "kenward-roger"}),
        ("v2_corrected", {"cov_type": "marginal", "prediction": "posterior"}),
        ("v1_rich", {"prediction": "modes", "solver": "cholesky"}),
    ],
)
def test_an_older_file_has_the_plan_that_its_fields_imply(name, expected):
    choices = hglm.load(SAVED / f"{name}.model.json").plan["choice"]
    assert choices[list(expected)].to_dict() == expected
