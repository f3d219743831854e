"""The solver's analytic total derivatives, against finite differences of its criterion."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from simulate import FAMILIES, options, portfolio

import hglm
from hglm import HGLM
from hglm.solver import Options
from hglm.solver.corrections.rule import PRECISE
from hglm.solver.methods import make_criterion
from hglm.solver.rows import lay_out
from hglm.solver.search import start


def check_gradient(model, method, integration="closed_form"):
    problem = model._problem({})
    h, parameters, coef = start(problem, lay_out(problem, 1))
    criterion = make_criterion(h, parameters, Options(method, integration))
    x = criterion.first_x(coef)
    x += np.random.default_rng(0).uniform(0.02, 0.1, len(x))
    point = criterion.evaluate(x, coef, 1e-20)
    differences = [
        criterion.evaluate(x + step, point, 1e-20).value
        - criterion.evaluate(x - step, point, 1e-20).value
        for step in 1e-4 * np.eye(len(x))
    ]
    assert_allclose(point.gradient, np.array(differences) / 2e-4, rtol=2e-5, atol=2e-5)


@pytest.mark.parametrize("method", ["ML", "HL01"])
@pytest.mark.parametrize("terms", ["(1 | g) + (1 | h)", "(1 | h/g)", "(1 + x | g) + (1 | h)"])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_gradient_matches_finite_differences(family, terms, method):
    model = HGLM.from_formula(f"y ~ x + f + {terms}", portfolio(family), **options(family))
    check_gradient(model, method)


@pytest.mark.parametrize("method", ["ML", "HL01"])
@pytest.mark.parametrize(
    ("family", "link", "random"),
    [
        ("binomial", "probit", "normal"),
        ("binomial", "cloglog", "gamma"),
        ("poisson", "sqrt", "normal"),
        ("gamma", "log", {"g": "gamma", "h": "beta"}),
        ("gaussian", "identity", "gamma"),
    ],
)
def test_gradient_without_conjugacy(family, link, random, method):
    data = portfolio(family, spread=0.3)
    formula = "y ~ x + (1 | g) + (1 | h)"
    check_gradient(
        HGLM.from_formula(formula, data, link=link, random=random, **options(family)), method
    )


RING = [(k, (k + 1) % 25) for k in range(25)] + [(0, 9), (3, 17), (3, 40)]
PLACES = pd.DataFrame(np.random.default_rng(0).random((30, 2)))
TWO = "y ~ x + (1 | g) + (1 | h)"


@pytest.mark.parametrize("method", ["ML", "HL01"])
@pytest.mark.parametrize(
    ("family", "settings"),
    [
        ("poisson", {"family": "negative_binomial"}),
        ("poisson", {"family": "negative_binomial", "link": "sqrt"}),
        ("poisson", {"family": "quasipoisson", "dispersion": "~ f"}),
        ("binomial", {"family": "quasibinomial"}),
        ("gamma", {"family": "inverse_gaussian"}),
        ("tweedie", {"power": None}),
        ("gamma", {"family": "beta_prime"}),
        ("gamma", {"family": "beta_prime", "random": "gamma", "dispersion": "~ x"}),
        ("tweedie", {"power": None, "random": "normal", "dispersion": "~ x"}),
        ("gaussian", {"dispersion": {"scale": "~ x + f", "g": "~ I(g / 9)"}}),
        ("gamma", {"dispersion": {"scale": "~ x", "g": "~ I(g / 9)"}}),
        ("poisson", {"random": {"g": hglm.CAR(RING), "h": hglm.AR1()}}),
        ("gamma", {"random": {"g": hglm.SAR(RING)}}),
        ("poisson", {"random": {"g": hglm.Matern(PLACES)}}),
        ("binomial", {"random": {"g": hglm.RandomWalk(2), "h": hglm.RandomWalk(1)}}),
    ],
)
def test_gradient_of_the_wider_class(family, settings, method):
    data = portfolio(family, spread=0.3)
    check_gradient(HGLM.from_formula(TWO, data, **options(family) | settings), method)


@pytest.mark.parametrize("method", ["ML", "HL01"])
@pytest.mark.parametrize(
    ("family", "settings"),
    [
        ("binomial", {}),
        ("poisson", {"family": "negative_binomial", "dispersion": {"g": "~ I(g / 9)"}}),
        ("gamma", {"random": "normal", "dispersion": "~ x"}),
        ("gamma", {"family": "beta_prime", "dispersion": "~ x"}),
        ("tweedie", {"power": None}),
    ],
)
def test_gradient_with_quadrature(family, settings, method):
    model = HGLM.from_formula(
        "y ~ x + (1 | g)", portfolio(family, n=90), **options(family) | settings
    )
    check_gradient(model, method, "quadrature")


@pytest.mark.parametrize("method", ["ML", "HL01"])
@pytest.mark.parametrize(
    ("family", "settings"),
    [
        ("poisson", {"family": "negative_binomial"}),
        ("gamma", {"random": {"g": "gamma", "h": "normal"}, "dispersion": "~ x"}),
    ],
)
def test_gradient_with_each_terms_levels_integrated(family, settings, method, monkeypatch):
    monkeypatch.setattr("hglm.solver.corrections.SUFFICIENT", PRECISE)
    model = HGLM.from_formula(TWO, portfolio(family, n=90), **options(family) | settings)
    check_gradient(model, method, "levels")


@pytest.mark.parametrize(
    ("family", "terms", "settings"),
    [
        ("poisson", "(1 | h/g)", {"dispersion": {"h:g": "~ I(g / 9)"}}),
        ("poisson", "(1 | h/g) + (1 | f)", {"family": "negative_binomial"}),
        ("binomial", "(1 | h/g)", {}),
        ("gamma", "(1 | h/g) + (0 + x | g)", {"dispersion": "~ x"}),
        ("gamma", "(1 | h/g)", {"random": {"h:g": "normal"}, "dispersion": "~ x"}),
        ("tweedie", "(1 | h/g)", {"power": None}),
    ],
)
def test_gradient_of_nested_quadrature(family, terms, settings, monkeypatch):
    monkeypatch.setattr("hglm.solver.corrections.SUFFICIENT", PRECISE._replace(end_mass=1e-8))
    data = portfolio(family, n=60)
    model = HGLM.from_formula(f"y ~ x + {terms}", data, **options(family) | settings)
    check_gradient(model, "ML", "nested")


@pytest.mark.parametrize("method", ["ML", "HL01"])
@pytest.mark.parametrize(
    ("family", "terms", "settings"),
    [
        ("binomial", "(1 | g) + (1 | h)", {}),
        ("binomial", "(1 + x | g)", {"link": "probit"}),
        ("poisson", "(1 | h/g)", {"family": "negative_binomial", "random": "normal"}),
        ("gamma", "(1 | g) + (1 | h)", {"random": "normal", "dispersion": "~ x"}),
        ("poisson", "(1 | g) + (1 | h)", {"random": {"g": hglm.CAR(RING), "h": hglm.RandomWalk()}}),
    ],
)
def test_gradient_of_expectation_propagation(family, terms, settings, method, monkeypatch):
    # The cumulant term's gradient is itself measured by differences.
    monkeypatch.setattr("hglm.solver.corrections.propagation._Run._cumulant_term", lambda run: 0.0)
    monkeypatch.setattr("hglm.solver.corrections.propagation._TOLERANCES", (1e-16, 1e-16))
    monkeypatch.setattr("hglm.solver.corrections.factors._FEWEST_NODES", 48)
    data = portfolio(family, n=90)
    model = HGLM.from_formula(f"y ~ x + {terms}", data, **options(family) | settings)
    check_gradient(model, method, "propagation")


@pytest.mark.parametrize("method", ["ML", "HL01"])
@pytest.mark.parametrize("family", FAMILIES)
def test_gradient_with_smooths_and_a_series_within_groups(family, method):
    formula = "y ~ C(w) + s(x, by=f, k=4) + te(g, h, k=3) + (1 | g) + (1 | f:h)"
    data = portfolio(family).assign(h=lambda d: d["h"] ** 1.5)
    model = HGLM.from_formula(formula, data, random={"f:h": hglm.AR1()}, **options(family))
    check_gradient(model, method)
