"""Changes to the data that must leave a fit as it is, beyond those that tests/sweep/ tries."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from simulate import FAMILIES, options, portfolio

import hglm

FORMULA = "y ~ x + f + (1 | g) + (1 | h)"
families = pytest.mark.parametrize("family", FAMILIES)


def assert_same(a, b, rtol=1e-5):
    assert_allclose(a.params, b.params[a.params.index], rtol=rtol, atol=1e-7)
    assert_allclose(a.bse, b.bse[a.params.index], rtol=rtol)
    assert_allclose(a.lambdas, b.lambdas[a.lambdas.index], rtol=10 * rtol)


@families
def test_names_of_levels(family):
    data = portfolio(family)
    renamed = data.assign(g="L" + (99 - data["g"]).astype(str))
    a, b = (hglm.fit(FORMULA, d, **options(family)) for d in (data, renamed))
    assert_same(a, b)
    assert_allclose(a.hlik, b.hlik)
    assert_allclose(a.random_effects["g"], b.random_effects["g"][::-1], rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "gamma", "tweedie"])
@pytest.mark.parametrize("factor", [1e-6, 1e7])
def test_weights_times_a_constant(family, factor):
    data = portfolio(family)
    a, b = (hglm.fit(FORMULA, d, **options(family)) for d in (data, data.assign(w=data.w * factor)))
    assert_same(a, b)
    assert_allclose([a.scale * factor, a.llf], [b.scale, b.llf], rtol=1e-6)


@families
@pytest.mark.parametrize(("shift", "unit"), [(1e7, 1.0), (0.0, 1e-7), (2020.0, 3.0)])
def test_units_of_a_covariate(family, shift, unit):
    data = portfolio(family)
    formula = "y ~ x + f + (1 + x | g)"
    a = hglm.fit(formula, data, **options(family))
    b = hglm.fit(formula, data.assign(x=shift + unit * data["x"]), **options(family))
    assert_allclose(a.fittedvalues, b.fittedvalues, rtol=1e-4, atol=1e-5)
    assert_allclose(a.tvalues[1:], b.tvalues[1:], rtol=1e-4)
    assert_allclose(a.llf_restricted, b.llf_restricted + np.log(unit), atol=1e-5)


@pytest.mark.parametrize("family", ["gaussian", "gamma", "tweedie"])
@pytest.mark.parametrize("factor", [1e-5, 1e8])
def test_units_of_the_response(family, factor):
    data = portfolio(family)
    a, b = (hglm.fit(FORMULA, d, **options(family)) for d in (data, data.assign(y=data.y * factor)))
    assert_allclose(a.fittedvalues * factor, b.fittedvalues, rtol=1e-4)
    assert_allclose(a.tvalues[1:], b.tvalues[1:], rtol=1e-5)


def test_a_tweedie_record_split_into_part_years():
    data = portfolio("tweedie").assign(y=lambda d: d["y"] * d["w"])
    parts = pd.concat([data.assign(w=0.3 * data["w"]), data.assign(w=0.7 * data["w"], y=0.0)])
    settings = {"family": "tweedie", "power": 1.5, "exposure": "w"}
    settings["fixed"] = {"scale": 4.0, "g": 0.2, "h": 0.3}
    a, b = (hglm.fit(FORMULA, d, **settings) for d in (data, parts))
    assert_same(a, b)
    assert_allclose(a.random_effects["g"], b.random_effects["g"], rtol=1e-5, atol=1e-7)


def test_threads_change_nothing_but_rounding():
    data = portfolio(n=60_000, levels=(3000, 40))
    a, b = (hglm.fit(FORMULA, data, threads=k, **options("poisson")) for k in (1, 3))
    assert_same(a, b, rtol=1e-9)
