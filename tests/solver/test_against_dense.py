"""The library against the dense implementation in dense.py, on simulated data."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest
from dense import LINKS, DenseModel, Term
from numpy.testing import assert_allclose

import hglm

# The intercept, and the size of everything else in η, that keep the mean inside its range.
PREDICTOR = {
    "identity": (8.0, 1.5),
    "log": (0.5, 1.0),
    "logit": (-0.3, 1.5),
    "probit": (-0.2, 0.9),
    "cloglog": (-0.7, 0.9),
    "inverse": (1.0, 0.25),
    "sqrt": (3.0, 0.7),
}
# The formula's random part, and the labels of its terms.
DESIGNS = {
    "single": ("(1 | a)", ["a"]),
    "crossed": ("(1 | a) + (1 | b)", ["a", "b"]),
    "nested": ("(1 | a/c)", ["a", "a:c"]),
    "slopes": ("(1 + x | a)", ["a"]),
    "uncorrelated": ("(1 + x || a)", ["a"]),
    "slope_only": ("(0 + x | a)", ["a"]),
    "slopes_crossed": ("(1 + x | a) + (1 | b)", ["a", "b"]),
}


@dataclass
class Case:
    family: str
    link: str
    design: str
    random: str  # one distribution for each term, separated by spaces
    method: str
    weights: bool = False
    offset: bool = False
    integration: str = "auto"
    power: float | None = None
    fixed: dict = field(default_factory=dict)

    def __str__(self):
        flags = [name for name in ("weights", "offset", "fixed") if getattr(self, name)]
        parts = [self.family, self.link, self.design, *self.random.split(), self.method]
        return "-".join([*parts, self.integration, *flags])


METHODS = ["HL11", "HL01", "ML", "EQL"]
CASES = [
    *(
        case
        for method in METHODS
        for case in [
            Case("gaussian", "identity", "crossed", "normal normal", method, weights=True),
            Case("poisson", "log", "crossed", "gamma gamma", method, offset=True),
            Case("binomial", "logit", "single", "beta", method, weights=True),
            Case("gamma", "log", "single", "inverse_gamma", method, weights=True),
            Case("tweedie", "log", "single", "tweedie", method, weights=True, power=1.5),
            Case("poisson", "log", "slopes", "normal", method),
        ]
    ),
    Case("gaussian", "identity", "slopes_crossed", "normal normal", "HL01", offset=True),
    Case("gaussian", "identity", "uncorrelated", "normal", "ML"),
    Case("gaussian", "identity", "nested", "normal normal", "HL11", fixed={"scale": 0.5}),
    Case("gaussian", "log", "single", "normal", "HL11"),
    Case("poisson", "log", "nested", "gamma gamma", "HL11", weights=True),
    Case("poisson", "log", "nested", "gamma gamma", "HL01", integration="laplace"),
    Case("poisson", "log", "crossed", "normal gamma", "ML"),
    Case("poisson", "log", "crossed", "gamma gamma", "HL11", fixed={"b": 0.05}),
    Case("poisson", "log", "slopes_crossed", "normal gamma", "HL01"),
    Case("poisson", "log", "slope_only", "normal", "HL11"),
    Case("poisson", "log", "single", "inverse_gamma", "HL11"),
    Case("poisson", "sqrt", "single", "normal", "HL11"),
    Case("poisson", "identity", "single", "normal", "ML"),
    Case("binomial", "logit", "nested", "beta beta", "HL11", weights=True),
    Case("binomial", "logit", "single", "normal", "HL11"),
    Case("binomial", "logit", "uncorrelated", "normal", "HL01", weights=True),
    Case("binomial", "probit", "crossed", "normal normal", "HL11", weights=True),
    Case("binomial", "probit", "single", "normal", "EQL", weights=True),
    Case("binomial", "cloglog", "single", "normal", "ML", weights=True, offset=True),
    Case("gamma", "log", "crossed", "inverse_gamma inverse_gamma", "HL01", offset=True),
    Case("gamma", "log", "single", "inverse_gamma", "HL11", integration="laplace"),
    Case("gamma", "log", "single", "gamma", "ML"),
    Case("gamma", "inverse", "single", "normal", "HL11", weights=True),
    Case("tweedie", "log", "crossed", "tweedie tweedie", "ML", power=1.3, offset=True),
    Case("tweedie", "log", "nested", "tweedie tweedie", "HL01", power=1.8),
    Case("tweedie", "log", "single", "tweedie", "HL11", power=1.6, integration="laplace"),
    Case("tweedie", "log", "single", "normal", "HL11", power=1.5),
]


def simulate(case, n=120):
    """Unbalanced data in which every term has a clear effect, so that no dispersion is zero."""
    rng = np.random.default_rng(0)

    def levels(count):
        drawn = rng.choice(count, n - count, p=rng.dirichlet(np.full(count, 4)))
        return rng.permutation(np.r_[np.arange(count), drawn])

    def effects(*shape):
        drawn = rng.normal(size=shape)
        return 0.5 * (drawn - drawn.mean()) / drawn.std()

    a, b, c, x = levels(10), levels(6), levels(3), rng.uniform(-1.5, 1.5, n)
    eta = 0.3 * x
    if case.design != "slope_only":
        eta += effects(10)[a]
    if "crossed" in case.design:
        eta += effects(6)[b]
    if case.design == "nested":
        eta += 0.8 * effects(10, 3)[a, c]
    if "x" in DESIGNS[case.design][0]:
        eta += effects(10)[a] * x
    w = rng.integers(1, 7, n).astype(float) if case.weights else np.ones(n)
    offset = rng.uniform(-0.5, 0.5, n) if case.offset else np.zeros(n)
    intercept, size = PREDICTOR[case.link]
    mu = LINKS[case.link][1](intercept + size * eta + offset)[0]

    phi, p = 0.4 / w, case.power
    if case.family == "gaussian":
        y = rng.normal(mu, np.sqrt(phi))
    elif case.family == "poisson":
        y = rng.poisson(w * mu) / w
    elif case.family == "binomial":
        y = rng.binomial(w.astype(int), mu) / w
    elif case.family == "gamma":
        y = rng.gamma(2 / phi, mu * phi / 2)
    else:
        claims = rng.poisson(mu ** (2 - p) / (2 * phi * (2 - p)))
        y = rng.gamma(claims * (2 - p) / (p - 1), 2 * phi * (p - 1) * mu ** (p - 1))
    return pd.DataFrame({"y": y, "x": x, "a": a, "b": b, "c": c, "w": w, "o": offset})


def fit_dense(case, data):
    """Return the dense fit, and each term's levels in the order of its modes."""
    X, labels = np.column_stack([np.ones(len(data)), data["x"]]), DESIGNS[case.design][1]
    slopes = {"slopes": X, "slopes_crossed": X, "uncorrelated": X, "slope_only": X[:, 1]}
    terms, levels = [], []
    for label, distribution in zip(labels, case.random.split(), strict=True):
        groups = data.groupby(label.split(":"))
        values = slopes.get(case.design) if label == "a" else None
        terms.append(Term(groups.ngroup(), distribution, values, case.design == "uncorrelated"))
        levels.append(groups.size().index)
    model = DenseModel(
        data["y"], X, terms, case.family, case.link, case.power, data["w"], data["o"]
    )
    fixed = {key if key == "scale" else labels.index(key): v for key, v in case.fixed.items()}
    return model.fit(case.method, case.integration == "auto", fixed), levels


@pytest.mark.parametrize("case", CASES, ids=str)
@pytest.mark.filterwarnings("ignore::hglm.errors.ApproximationWarning")
def test_the_fit_equals_the_dense_one(case):
    data = simulate(case)
    random_part, labels = DESIGNS[case.design]
    fit = hglm.fit(
        f"y ~ x + {random_part}",
        data,
        family=case.family,
        link=case.link,
        power=case.power,
        random=dict(zip(labels, case.random.split(), strict=True)),
        weights="w" if case.weights else None,
        offset="o" if case.offset else None,
        method=case.method,
        # Where no closed form applies, the dense "auto" is Laplace's, but the default goes further.
        integration="laplace" if case.family == "binomial" else case.integration,
        fixed=case.fixed or None,
    )
    want, levels = fit_dense(case, data)

    assert fit.converged
    assert_allclose(fit.params / want.bse, want.params / want.bse, rtol=0, atol=2e-3)
    assert_allclose(fit.bse, want.bse, rtol=2e-3)
    assert_allclose(fit.scale, want.scale, rtol=2e-3)
    for k, label in enumerate(labels):
        if k in want.lambdas:
            assert_allclose(fit.lambdas[label], want.lambdas[k], rtol=4e-3)
        if k in want.cov_re:
            sd = np.sqrt(np.diag(want.cov_re[k]))
            unit = np.outer(sd, sd)
            assert_allclose(fit.cov_re[label] / unit, want.cov_re[k] / unit, rtol=0, atol=4e-3)
        effects, se = fit.random_effects[label].loc[levels[k]], want.modes_se[k]
        modes = np.squeeze(effects["estimate"].to_numpy())
        assert_allclose(modes / se, want.modes[k] / se, rtol=0, atol=5e-3)
        assert_allclose(np.squeeze(effects["se"].to_numpy()), se, rtol=3e-3)
    # The likelihood that the method does not maximise is sensitive to the last digits of λ.
    assert fit.llf == pytest.approx(want.llf, abs=1e-4 if case.method == "ML" else 3e-3)
    assert fit.llf_restricted == pytest.approx(
        want.llf_restricted, abs=1e-4 if case.method == "HL01" else 3e-3
    )
