"""Updating a fit with new rows, against a refit."""

import pytest
from numpy.testing import assert_allclose
from simulate import FAMILIES, options, portfolio

import hglm


@pytest.mark.parametrize("terms", ["(1 | g)", "(1 | h/g) + (0 + x | h)"])
@pytest.mark.parametrize("family", FAMILIES)
def test_renewal_equals_a_refit_with_everything_else_held(family, terms, tmp_path):
    data = portfolio(family)
    old = data.index < 150
    old &= data["g"] > 2
    fit = hglm.fit(f"y ~ x + {terms}", data[old], **options(family))
    held = {**fit.lambdas, **fit.cov_re, "scale": fit.scale}
    data["known"] = fit.params["Intercept"] + fit.params["x"] * data["x"]
    settings = options(family) | {
        "integration": "corrected" if "thin levels" in str(fit.summary()) else "auto"
    }
    refit = hglm.fit(f"y ~ 0 + offset(known) + {terms}", data, fixed=held, **settings)
    new = data[~old]
    assert_allclose(
        fit.update(new[:50]).update(new[50:]).predict(data),
        refit.predict(data),
        rtol=1e-5,
        atol=1e-6,
    )
    if terms == "(1 | g)" and family != "binomial":
        fit.save(tmp_path / "model.json")
        assert_allclose(
            hglm.load(tmp_path / "model.json").update(new).predict(data),
            refit.predict(data),
            rtol=1e-5,
        )
