"""The contributors' guide holds: its new family works."""

import re
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import hglm
from hglm.errors import FileError
from hglm.families import FAMILIES

DOCS = Path(__file__).resolve().parents[1] / "docs"


@pytest.fixture
def guide(tmp_path, monkeypatch):
    """Run the guide's code, and afterwards take its family out of the registry."""
    monkeypatch.chdir(tmp_path)
    page = DOCS / "contributing.md"
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    namespace = {"__name__": "__main__"}
    with mock.patch.dict(FAMILIES):
        exec(compile("\n".join(blocks), str(page), "exec"), namespace)
        yield SimpleNamespace(**namespace)


def laplace(parameters, claims):
    """Give Laplace's log-likelihood at (β₀, β₁, log λ), and the means at the effects' modes."""
    y = claims["days"].to_numpy()
    region = claims["region"].to_numpy()
    fixed = parameters[0] + parameters[1] * claims["x"].to_numpy()
    variance = np.exp(parameters[2])

    def score(v):
        mu = np.exp(fixed + v[region])
        return np.bincount(region, (y - mu) / (1 + mu)) - v / variance

    modes = optimize.root(score, np.zeros(region.max() + 1), tol=1e-13).x
    means = np.exp(fixed + modes[region])
    h = stats.geom.logpmf(y + 1, 1 / (1 + means)).sum()
    h += stats.norm.logpdf(modes, scale=np.sqrt(variance)).sum()
    curvature = np.bincount(region, (1 + y) * means / (1 + means) ** 2) + 1 / variance
    return h - np.log(curvature / (2 * np.pi)).sum() / 2, means


def test_the_new_family_maximises_laplaces_approximation(guide):
    best = optimize.minimize(
        lambda parameters: -laplace(parameters, guide.claims)[0], [2.0, 0.0, -1.0], jac="3-point"
    )
    assert guide.fit.converged
    assert guide.fit.llf == pytest.approx(-best.fun, abs=1e-5)
    assert_allclose(guide.fit.params, best.x[:2], atol=1e-4)
    assert guide.fit.lambdas["region"] == pytest.approx(np.exp(best.x[2]), rel=1e-3)
    assert_allclose(guide.predicted, laplace(best.x, guide.claims)[1], rtol=1e-3)


def test_the_new_family_with_exposure_is_a_negative_binomial_glm(guide):
    claims = guide.claims.assign(spells=1.0 + guide.claims["region"] % 3)
    fit = hglm.fit("days ~ x", claims, family="geometric", exposure="spells")
    expected = sm.GLM(
        claims["days"] / claims["spells"],
        sm.add_constant(claims["x"]),
        sm.families.NegativeBinomial(alpha=1.0),
        var_weights=claims["spells"],
    ).fit(tol=1e-12)
    assert_allclose(fit.params, expected.params, rtol=1e-5)
    densities = stats.nbinom.logpmf(claims["days"], claims["spells"], 1 / (1 + expected.mu))
    assert fit.llf == pytest.approx(densities.sum())


def test_the_new_family_loads_only_while_it_is_registered(guide):
    assert guide.loaded.family == "geometric"
    assert_array_equal(guide.loaded.predict(guide.claims), guide.predicted)
    del FAMILIES["geometric"]
    with pytest.raises(FileError, match="geometric"):
        hglm.load("days.json")


def test_the_guide_leaves_no_family_behind():
    assert "geometric" not in FAMILIES
