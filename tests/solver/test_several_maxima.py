"""Fits whose likelihood has several maxima, or none: the best one, or a warning."""

import numpy as np
import pytest
from pytest import approx
from scipy import optimize, stats
from scipy.special import expit

import hglm
from benchmarks import stress
from hglm import errors


def restricted_deviance(root, x, y):
    """Minus REML's log-likelihood for equal groups of intercepts and slopes, φ profiled out."""
    design = np.stack([np.ones_like(x), x], axis=-1)
    factor = design @ np.array([[root[0], 0], [root[1], root[2]]])
    variance = np.eye(x.shape[1]) + factor @ factor.transpose(0, 2, 1)
    both = np.concatenate([design, y[..., None]], axis=-1)
    cross = np.einsum("gia,gib->ab", both, np.linalg.solve(variance, both))
    squares = cross[2, 2] - cross[2, :2] @ np.linalg.solve(cross[:2, :2], cross[:2, 2])
    logdet = np.linalg.slogdet(variance)[1].sum() + np.linalg.slogdet(cross[:2, :2])[1]
    df = y.size - 2
    return (logdet + df * (1 + np.log(2 * np.pi * squares / df))) / 2


@pytest.mark.parametrize("seed", [8, 14, 17])
def test_one_level_that_is_steep_over_a_narrow_range(seed):
    rng = np.random.default_rng(seed)
    top = np.repeat([1.0, 5, 25, 120], 12)
    top[14] = 7
    x = top[:, None] * rng.uniform(0.4, 1, (48, 12))
    y = rng.normal(0, 5, (48, 1)) + rng.normal(0, 5, x.shape)
    y[14] += 13 * (x[14] - 7.5)
    starts = [1, 0, 0.001], [3, -0.4, 0.1]
    maxima = [-optimize.minimize(restricted_deviance, s, (x, y)).fun for s in starts]
    assert abs(maxima[1] - maxima[0]) > 0.1
    data = {"g": np.repeat(np.arange(48), 12), "x": x.ravel(), "y": y.ravel()}
    assert hglm.fit("y ~ x + (1 + x | g)", data).llf_restricted == approx(max(maxima), abs=0.01)


def test_precise_levels_that_agree_and_vague_ones_that_do_not():
    rng = np.random.default_rng(0)
    w = np.repeat([1e4, 1.0], [12, 12])
    y = rng.normal(0, np.repeat([0.05, 9], 12))

    def loss(variance):
        total = variance + 1 / w
        return -stats.norm.logpdf(y, np.average(y, weights=1 / total), total**0.5).sum()

    best = -min(map(loss, np.geomspace(1e-4, 1e3, 3000)))
    data = {"y": y, "w": w, "g": np.arange(24)}
    fit = hglm.fit("y ~ (1 | g)", data, weights="w", fixed={"scale": 1}, method="ML")
    assert fit.llf == approx(best, abs=1e-3)


@pytest.mark.parametrize(
    ("seed", "warning"),
    [
        (793, errors.DataWarning),
        (948, errors.DataWarning),
        (1710, errors.DataWarning),
        (467, errors.SeparationWarning),
        (1104, errors.ApproximationWarning),
    ],
)
@pytest.mark.filterwarnings("ignore::hglm.errors.HGLMWarning")
def test_stress_models_with_spurious_peaks_warn(seed, warning):
    formula, data, model, options = stress.draw_model(seed)
    if warning is errors.DataWarning:
        # This warning is about the grouping, so it does not wait for the end of a long search.
        options = options | {"maxiter": 10}
    with pytest.warns(warning, match="several maxima"):
        hglm.fit(formula, data, **model, **options)


@pytest.mark.parametrize("terms", ["(1 + x | g)", "(0 + C(x) | g)"])
def test_as_many_effects_as_rows(terms):
    data = {"g": np.arange(120) % 60, "x": np.repeat([8, 14], 60)}
    data["y"] = np.random.default_rng(0).normal(size=120)
    with pytest.warns(errors.AliasingWarning, match="φ is not identified"):
        hglm.fit(f"y ~ x + {terms}", data)
    assert hglm.fit(f"y ~ x + {terms}", data, fixed={"scale": 0.3}).converged


# A whole search is slow here. Seed 1 converges; the others must warn too where they are stopped.
@pytest.mark.parametrize(("seed", "maxiter"), [(1, 200), (5, 15), (7, 15)])
@pytest.mark.filterwarnings("ignore::hglm.errors.HGLMWarning")
@pytest.mark.slow
def test_a_maximal_binary_model_that_separates(seed, maxiter):
    rng = np.random.default_rng(seed)
    subject, item = np.divmod(np.arange(160), 8)
    x = (subject + item) % 2 - 0.5
    eta = 2 + x * rng.normal(1, 12, 20)[subject] + rng.normal(0, 8, 20)[subject]
    data = {"y": rng.binomial(1, expit(eta)), "x": x, "subject": subject, "item": item}
    with pytest.warns(errors.SeparationWarning, match="'subject'.* separate") as seen:
        hglm.fit(
            "y ~ x + (1 + x | subject) + (1 + x | item)", data, family="binomial", maxiter=maxiter
        )
    assert not any(" inf " in str(warning.message) for warning in seen)


@pytest.mark.parametrize("size", [1e10, 1e13])
def test_huge_negative_binomial_counts_are_gamma_amounts(size):
    rng = np.random.default_rng(0)
    g, x = np.arange(300) % 15, rng.normal(size=300)
    mean = size * np.exp(0.3 * x + rng.normal(0, 0.4, 15)[g])
    data = {"k": rng.poisson(mean * rng.gamma(3, 1 / 3, 300)), "x": x, "g": g}
    counts, amounts = (
        hglm.fit("k ~ x + (1 | g)", data, family=family, random="normal")
        for family in ("negative_binomial", "gamma")
    )
    assert counts.converged
    assert counts.family_params["alpha"] == approx(amounts.scale, rel=1e-4)
    assert counts.lambdas["g"] == approx(amounts.lambdas["g"], rel=1e-4)
