"""Models that are refused, and data that get a warning."""

import numpy as np
import pytest
from simulate import options, portfolio

import hglm
from hglm import errors


def test_a_factor_both_fixed_and_random():
    with pytest.warns(errors.AliasingWarning, match="levels of 'h'"):
        hglm.fit("y ~ C(h) + (1 | h)", portfolio("gaussian"))


def test_one_effect_a_row():
    data = portfolio().assign(row=np.arange(300))
    assert hglm.fit("y ~ x + (1 | row)", data, **options("poisson")).converged
    with pytest.raises(errors.ModelError, match="'row' has one effect for each row"):
        hglm.fit("y ~ x + (1 | row)", data)


def test_warnings_about_the_data():
    data = portfolio()
    with pytest.warns(errors.DataWarning, match="whole counts"):
        assert np.isfinite(hglm.fit("y ~ (1 | g)", data, family="poisson").llf)
    with pytest.warns(errors.DataWarning, match="same way"):
        hglm.fit("y ~ (1 | g) + (1 | k)", data.assign(k=-data["g"]))
    thin = data.assign(y=data["y"] > 1)
    with pytest.warns(errors.ApproximationWarning, match="Laplace"):
        hglm.fit("y ~ (1 | g)", thin, family="binomial", method="ML")


@pytest.mark.parametrize(
    ("formula", "settings", "message"),
    [
        ("y ~ (1 | one)", {}, "'one' has only one level"),
        ("one ~ (1 | g)", {}, "does not vary"),
        ("I(0 * y) ~ (1 | g)", {"family": "poisson"}, "0 in every row"),
        ("x ~ (1 | g)", {"family": "poisson"}, r"zero or more, but 'x' is not in \d+ rows"),
        ("y ~ (1 | g)", {"family": "gamma"}, "must be positive"),
        ("y ~ (1 | g)", {"family": "binomial"}, "between 0 and 1"),
        ("cbind(w, w) ~ (1 | g)", {"family": "poisson"}, "needs a binomial"),
        ("y ~ (1 | g)", {"family": "poison"}, "Did you mean 'poisson'"),
        ("y ~ (1 | g)", {"family": "tweedie", "power": 2.5}, "between 1 and 2"),
        ("y ~ (1 | g)", {"power": 1.5}, "belongs to the tweedie"),
        ("y ~ (1 | g)", {"family": "poisson", "link": "logit"}, "for proportions"),
        ("y ~ (1 | g)", {"method": "HL12"}, "Unknown method"),
        ("y ~ (1 | g)", {"random": {"gg": "normal"}}, "Did you mean 'g'"),
        ("y ~ (1 | g)", {"random": "tweedie"}, "take their power"),
        ("y ~ (x | g)", {"random": {"g": "gamma"}}, "must be normal"),
        ("y ~ (one | g)", {}, "collinear"),
        ("y ~ (1 | g)", {"fixed": {"k": 1.0}}, "Unknown label"),
        ("y ~ (1 | g)", {"fixed": {"g": -1.0}}, "not negative"),
        ("y ~ (1 | g)", {"fixed": {"scale": 0}}, "positive number"),
        ("w ~ (1 | g)", {"family": "poisson", "fixed": {"scale": 2}}, "always 1"),
        ("y ~ (x || g)", {"fixed": {"g": [[1, 0.5], [0.5, 1]]}}, "independent"),
        ("y ~ (1 | g)", {"threads": 0}, "at least 1"),
    ],
)
def test_impossible_models_are_refused(formula, settings, message):
    with pytest.raises(errors.HGLMError, match=message):
        hglm.fit(formula, portfolio().assign(one=1.0), **settings)
