"""A small change in the data makes a small change in the premiums."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import hglm
from hglm.errors import DataWarning

STEP = 1.025


def book(family, seed, n_levels):
    rng = np.random.default_rng(seed)
    g, h, x = rng.integers(n_levels, size=1000), rng.integers(40, size=1000), rng.normal(size=1000)
    mean = np.exp(0.2 * x + rng.normal(0, 0.25, n_levels)[g] + rng.normal(0, 0.1, 40)[h])
    y = mean * rng.gamma(2, 0.5, 1000)
    if family == "tweedie":
        y = rng.gamma(rng.poisson(0.5 * mean**0.5), 2 * mean**0.5)
    return pd.DataFrame({"g": g, "h": h, "x": x, "y": y})


def with_claim(rows, formula, family, multiple, **options):
    y = np.append(multiple * rows["y"].mean(), rows["y"][1:])
    options |= {"power": 1.5} if family == "tweedie" else {}
    return hglm.fit(formula, rows.assign(y=y), family=family, **options)


def largest_step(premiums, low, high):
    """Bisect the steps from low to high, down to spans that together move premiums by under 5%."""
    change = np.abs(premiums(high) / premiums(low) - 1).max()
    if change < 0.05 or high - low == 1:
        return change
    middle = (low + high) // 2
    return max(largest_step(premiums, low, middle), largest_step(premiums, middle, high))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "n_levels", "terms"),
    [
        ("gamma", 60, "(1 | g)"),
        ("gamma", 10, "(1 | g)"),
        ("gamma", 60, "(1 | g) + (1 | h)"),
        ("tweedie", 60, "(1 | g)"),
    ],
)
def test_one_growing_claim_never_makes_other_premiums_jump(family, n_levels, terms):
    rows = book(family, 11, n_levels)
    others = rows[(rows["g"] != rows["g"][0]) & (rows["h"] != rows["h"][0])]
    fits = {}

    def premiums(k):
        if k not in fits:
            fits[k] = with_claim(rows, f"y ~ x + {terms}", family, STEP**k)
        return fits[k].predict(others)

    assert max(largest_step(premiums, k, k + 27) for k in range(0, 216, 27)) < 0.05
    assert all(fit.converged for fit in fits.values())


def test_a_blend_lies_between_its_two_ends_by_the_share_that_it_states():
    rng = np.random.default_rng(4)
    g = np.arange(1200) % 60
    rows = {"g": g, "y": rng.lognormal(rng.normal(0, 0.25, 60)[g], 0.75)}
    start, middle, end = (
        hglm.fit("y ~ (1 | g)", rows, family="gamma", scale=scale)
        for scale in ("likelihood", "auto", "pearson")
    )
    assert middle.plan.loc["scale", "choice"] == "blend"
    share = np.log(middle.scale / start.scale) / np.log(end.scale / start.scale)
    assert f"{share:.0%} of the way" in middle.plan.loc["scale", "reason"]
    assert middle.pearson_scale == approx(end.scale)
    # The credibility of a level with twice the 20 rows of each.
    z = [40 / (40 + fit.scale / fit.lambdas["g"]) for fit in (start, middle, end)]
    assert z[1] == approx((1 - share) * z[0] + share * z[2], rel=1e-6)
    for fit in (start, middle, end):
        stated = fit.dispersions()["estimate"].to_dict()
        assert stated == approx({"scale": fit.scale, "g": fit.lambdas["g"]})
    assert np.isnan([middle.aic, middle.bic, middle.conditional_aic]).all()
    assert "There is no AIC" in str(middle.summary())


def test_one_huge_claim_beside_two_terms_does_not_run_lambda_to_infinity():
    rows = book("gamma", 0, 60)
    fit = with_claim(rows, "y ~ x + (1 | g) + (1 | h)", "gamma", 150, scale="pearson")
    assert fit.converged
    assert fit.lambdas.max() < 0.3  # The true ones are 0.06 and 0.01.


@pytest.mark.parametrize("as_offset", [False, True])
def test_a_claim_on_a_tiny_exposure_is_named_and_cannot_decide_the_scale(as_offset):
    rng = np.random.default_rng(0)
    years = rng.uniform(0.2, 1, 20_000)
    rows = pd.DataFrame({"years": years, "y": rng.poisson(0.3 * years)})
    formula = "y ~ 1 + offset(log(years))" if as_offset else "y ~ 1"
    options = {"family": "poisson", "scale": "pearson", "exposure": None if as_offset else "years"}
    usual = hglm.fit(formula, rows, **options)
    rows.loc[77] = 1e-5, 2
    with pytest.warns(DataWarning, match=r"so small an exposure.* 77\b"):
        limited = hglm.fit(formula, rows, **options)
    # The row counts as it would with a hundredth of the mean exposure.
    own = 2**2 / (rows["y"].mean() / 100)
    assert limited.scale == approx(usual.scale + max(own, 1000 * limited.scale) / 20_000, rel=2e-3)
