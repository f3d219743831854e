"""Options for quadrature, dispersion formulas and families that are refused."""

import pytest
from simulate import portfolio

import hglm
from hglm import errors


@pytest.mark.parametrize(
    ("formula", "settings", "message"),
    [
        (
            "w ~ (1 | g) + (1 | h)",
            {"integration": "quadrature", "family": "poisson"},
            "one is nested",
        ),
        ("y ~ (x | g)", {"integration": "quadrature"}, "one term or two nested"),
        ("y ~ (1 | g)", {"family": "tweedie", "method": "EQL"}, "EQL uses no likelihood"),
        ("w ~ (1 | g)", {"family": "poisson", "dispersion": "~ x"}, "takes no formula"),
        ("y ~ (1 | g)", {"dispersion": {"g": "~ x"}}, "'x' varies within levels"),
        ("y ~ (1 | g)", {"dispersion": {"h": "~ x"}}, "has the key 'h'"),
        ("y ~ (1 | g)", {"dispersion": "~ 0 + x"}, "must include an intercept"),
        ("y ~ (1 | g)", {"dispersion": "y ~ x"}, "no response"),
        ("y ~ (1 | g)", {"dispersion": "~ x", "fixed": {"scale": 1}}, "cannot be fixed"),
    ],
)
def test_options_that_do_not_suit_the_model_are_refused(formula, settings, message):
    with pytest.raises(errors.HGLMError, match=message):
        hglm.fit(formula, portfolio(), **settings)
