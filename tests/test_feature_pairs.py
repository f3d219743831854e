"""Every pair of features works together, or is refused with one of our errors.

A case takes one value of each feature. The accepted cases are a covering array: each pair of values
that some accepted model can have is in at least one of them. Refusals get cases of their own, so
they use up no pair. A new feature is one more entry in the tables below.
"""

import itertools
from typing import NamedTuple

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import hglm
from hglm import errors

# These warnings advise on the choice of a model. The invariances hold whatever the choice.
pytestmark = pytest.mark.filterwarnings("ignore::hglm.errors.ApproximationWarning")

N_ROWS, N_LEVELS = 360, 18
RING = [(k, (k + 1) % N_LEVELS) for k in range(N_LEVELS)]

# How to draw a response with linear predictor eta and weights w.
FAMILIES = {
    "gaussian": lambda rng, eta, w: 3 + eta + rng.normal(size=len(w)) / np.sqrt(w),
    "poisson": lambda rng, eta, w: rng.poisson(w * np.exp(1 + eta)) / w,
    "binomial": lambda rng, eta, w: rng.binomial(w.astype(int), expit(eta)) / w,
    "gamma": lambda rng, eta, w: rng.gamma(w, np.exp(eta) / w),
    "tweedie": lambda rng, eta, w: rng.gamma(rng.poisson(w * np.exp(eta / 2)), np.exp(eta / 2) / w),
    "negative_binomial": lambda rng, eta, w: rng.poisson(rng.gamma(3 * w, np.exp(1 + eta) / 3)) / w,
    "beta_prime": lambda rng, eta, w: (
        np.exp(eta) * rng.gamma(2 * w, 2 / w) / rng.gamma(5, 1, N_ROWS)
    ),
    "quasipoisson": lambda rng, eta, w: 2 * rng.poisson(w * np.exp(1 + eta) / 2) / w,
}
FAMILY_OPTIONS = {"tweedie": {"power": 1.5}}
# The random part of the formula, and `random=`. Each has a term labelled g.
TERMS = {
    "conjugate": ("(1 | g)", "conjugate"),
    "normal": ("(1 | g)", "normal"),
    "slopes": ("(1 + x | g)", "conjugate"),
    "crossed": ("(1 | g) + (1 | h)", "conjugate"),
    "nested": ("(1 | g/k)", "conjugate"),
    "CAR": ("(1 | g)", hglm.CAR(RING)),
    "AR1": ("(1 | g)", hglm.AR1()),
    "RandomWalk": ("(1 | g)", hglm.RandomWalk()),
    "Matern": ("(1 | g)", hglm.Matern(pd.Series(np.arange(N_LEVELS) ** 1.2))),
    "smooth": ("s(h, k=5) + (1 | g)", "conjugate"),
}
DISPERSIONS = {"constant": None, "scale_formula": "~ x", "lambda_formula": {"g": "~ odd"}}
METHODS = ["HL11", "HL01", "ML", "EQL"]
INTEGRATIONS = ["auto", "corrected"]
COV_TYPES = ["auto", "marginal"]
SCALES = ["auto", "pearson"]
LOADINGS = {
    "unloaded": lambda y: {},
    "cap": lambda y: {"cap": float(np.ceil(y.quantile(0.9)))},
    "rebalance": lambda y: {"rebalance": True},
}
# Each names a function `check_<action>` below.
ACTIONS = ["save", "update", "dask", "tariff", "intervals"]

CORRELATED = ["CAR", "AR1", "RandomWalk", "Matern"]
ALPHA_FORMULA = {"family": ["negative_binomial"], "dispersion": ["scale_formula"]}
# Words of the error, and the values that together bring it about.
REFUSALS = [
    (
        "takes no scale='pearson'",
        {"family": ["negative_binomial", "beta_prime"], "scale": ["pearson"]},
    ),
    ("EQL uses no likelihood", {"family": ["negative_binomial", "beta_prime"], "method": ["EQL"]}),
    ("EQL uses no likelihood", {"integration": ["corrected"], "method": ["EQL"]}),
    ("not for a binomial", {"family": ["binomial"], "loading": ["cap"]}),
    (
        "always 1",
        {"family": ["poisson", "binomial"], "dispersion": ["scale_formula"]},
    ),
    ("by HL11 or ML", {**ALPHA_FORMULA, "method": ["HL01", "EQL"]}),
    ("with a second predictor", {**ALPHA_FORMULA, "action": ["update"]}),
    ("one effect a level", {"term": ["slopes"], "dispersion": ["lambda_formula"]}),
    ("nor a dispersion", {"term": CORRELATED, "dispersion": ["lambda_formula"]}),
    ("independent between levels", {"term": CORRELATED, "action": ["update"]}),
    ("with one λ", {"dispersion": ["lambda_formula"], "action": ["update"]}),
    ("log or the identity link", {"family": ["binomial"], "action": ["tariff"]}),
]


class Case(NamedTuple):
    family: str
    term: str
    dispersion: str
    method: str
    integration: str
    cov_type: str
    scale: str
    loading: str
    action: str


FEATURES = Case(
    FAMILIES, TERMS, DISPERSIONS, METHODS, INTEGRATIONS, COV_TYPES, SCALES, LOADINGS, ACTIONS
)


def pairs_of(case):
    return itertools.combinations(enumerate(case), 2)


def refusals_of(case):
    """The places in REFUSALS of the rules that the case meets."""
    return [
        place
        for place, (_, rule) in enumerate(REFUSALS)
        if all(getattr(case, feature) in values for feature, values in rule.items())
    ]


def needs_rows_in_memory(case):
    """Whether Dask may refuse the correction, which solver/test_corrected_integration.py tests."""
    one_scalar_term = case.term in ("conjugate", "normal", "smooth")
    return case.action == "dask" and case.integration == "corrected" and not one_scalar_term


def covering_array(candidates):
    """Take the case with the most pairs not yet covered, until none is left."""
    numbers = {}
    pairs = np.array(
        [[numbers.setdefault(pair, len(numbers)) for pair in pairs_of(case)] for case in candidates]
    )
    uncovered = np.ones(len(numbers), dtype=bool)
    chosen = []
    while uncovered.any():
        best = uncovered[pairs].sum(axis=1).argmax()
        uncovered[pairs[best]] = False
        chosen.append(candidates[best])
    return chosen


def choose_cases():
    """The accepted cases, and for each refused combination one case that has no other fault."""
    every = [Case(*values) for values in itertools.product(*FEATURES)]
    accepted = []
    refused = {}
    # NumPy never changes the stream of RandomState, so every installation runs the same cases.
    for index in np.random.RandomState(0).permutation(len(every)):
        case = every[index]
        if needs_rows_in_memory(case):
            continue
        places = refusals_of(case)
        if not places:
            accepted.append(case)
        elif len(places) == 1:
            message, rule = REFUSALS[places[0]]
            combination = (places[0], *(getattr(case, feature) for feature in rule))
            refused.setdefault(combination, (case, message))
    return covering_array(accepted), list(refused.values())


ACCEPTED, REFUSED = choose_cases()


def simulate(family, seed=0):
    """Rows with an effect for every term in TERMS. The seed changes the rows, not the effects."""
    effects = np.random.default_rng(100).normal(0, 0.4, (5, N_LEVELS))
    rng = np.random.default_rng(seed)
    g = np.arange(N_ROWS) % N_LEVELS
    h = rng.integers(0, 8, N_ROWS)
    k = rng.integers(0, 2, N_ROWS)
    x = rng.normal(size=N_ROWS)
    f = rng.choice(list("abc"), N_ROWS)
    w = rng.integers(2, 7, N_ROWS).astype(float)
    wave = 0.5 * np.sin(2 * np.pi * g / N_LEVELS)
    by_level = wave + effects[0, g] + 0.5 * (effects[1, g] * x + effects[2, h] + effects[3 + k, g])
    y = FAMILIES[family](rng, 0.3 * x + 0.2 * (f == "b") + by_level, w)
    return pd.DataFrame({"y": y, "x": x, "f": f, "g": g, "h": h, "k": k, "odd": g % 2, "w": w})


def fit_case(case, data):
    terms, random = TERMS[case.term]
    return hglm.fit(
        f"y ~ x + f + {terms}",
        data,
        family=case.family,
        random=random,
        weights="w",
        dispersion=DISPERSIONS[case.dispersion],
        method=case.method,
        integration=case.integration,
        cov_type=case.cov_type,
        scale=case.scale,
        **FAMILY_OPTIONS.get(case.family, {}),
        **LOADINGS[case.loading](simulate(case.family)["y"]),
    )


def check_save(case, fit, data, folder):
    """A loaded model predicts as the fit does, for known levels and for a new one."""
    fit.save(folder / "model.json")
    loaded = hglm.load(folder / "model.json")
    rows = simulate(case.family, seed=1)
    rows.loc[:5, "g"] = N_LEVELS
    for effects in ("credibility", "mode"):
        expected = fit.predict(rows, effects)
        assert np.isfinite(expected).all()
        assert_allclose(loaded.predict(rows, effects), expected, rtol=1e-12)


def check_update(case, fit, data, folder):
    """New rows move the effects and not β, alike in any order and in any number of steps."""
    new = simulate(case.family, seed=1)
    at_once = fit.update(new)
    in_steps = fit.update(new[200:]).update(new[:200])
    assert_allclose(in_steps.predict(data), at_once.predict(data), rtol=1e-5)
    assert_allclose(at_once.params, fit.params)
    assert not np.allclose(at_once.predict(data), fit.predict(data), rtol=1e-3)


def check_dask(case, fit, data, folder):
    """Partitions that each lack most levels give the fit in memory."""
    rows = dd.from_pandas(data.sort_values("g", ignore_index=True), npartitions=2)
    partitioned = fit_case(case, rows)
    assert partitioned.converged
    assert_allclose(partitioned.params, fit.params, rtol=1e-4, atol=1e-6)
    assert_allclose(partitioned.bse, fit.bse, rtol=1e-4)
    assert_allclose(partitioned.predict(data), fit.predict(data), rtol=1e-4)


def check_tariff(case, fit, data, folder):
    """The base and the tables multiply to the prediction; under the identity link they add."""
    tariff = fit.tariff()

    def look_up(table):
        if table.index.names == [None]:  # A covariate with one slope for all rows.
            return np.full(N_ROWS, table.item())
        return table.reindex(data.set_index(table.index.names).index).to_numpy()

    factors = [look_up(table) for table in tariff.relativities.values()]
    per_unit = [look_up(table) for table in tariff.per_unit.values()]
    x = data["x"].to_numpy()
    if case.family == "gaussian":
        premium = tariff.base + sum(factors) + sum(per_unit) * x
    else:
        premium = tariff.base * np.prod(factors + [unit**x for unit in per_unit], axis=0)
    assert_allclose(premium, fit.predict(data), rtol=1e-9)
    rows = data[:40].assign(g=np.arange(40) % (N_LEVELS + 1))
    assert_allclose(
        fit.tariff(rows).predict(rows), fit.predict(rows.drop(columns="odd")), rtol=1e-9
    )


def check_intervals(case, fit, data, folder):
    """Confidence intervals hold the prediction, and one of higher coverage holds one of lower."""
    rows = data[:40]
    wide = fit.predict_interval(rows, alpha=0.01)
    narrow = fit.predict_interval(rows, alpha=0.2)
    ordered = [wide["lower"], narrow["lower"], fit.predict(rows), narrow["upper"], wide["upper"]]
    assert (np.diff(ordered, axis=0) > 0).all()
    if case.loading == "cap":
        with pytest.raises(errors.ModelError, match="capped amounts"):
            fit.predict_interval(rows, "prediction")


def run(case, folder):
    data = simulate(case.family)
    fit = fit_case(case, data)
    assert fit.converged
    if case.loading == "cap":
        assert fit.loading > 1
    if case.loading == "rebalance":
        assert_allclose(fit.predict(data) @ data["w"], data["y"] @ data["w"])
    globals()[f"check_{case.action}"](case, fit, data, folder)


@pytest.mark.parametrize("case", ACCEPTED, ids="-".join)
def test_features_work_together(case, tmp_path):
    run(case, tmp_path)


@pytest.mark.parametrize(("case", "message"), REFUSED, ids=["-".join(c) for c, _ in REFUSED])
def test_unsupported_combinations_are_refused(case, message, tmp_path):
    with pytest.raises(errors.ModelError, match=message):
        run(case, tmp_path)


def test_every_pair_is_accepted_in_some_case_unless_it_is_itself_refused():
    covered = {pair for case in ACCEPTED for pair in pairs_of(case)}
    refused = set()
    for _, rule in REFUSALS:
        if len(rule) == 2:
            for values in itertools.product(*rule.values()):
                refused.add(tuple(sorted(zip(map(Case._fields.index, rule), values, strict=True))))
    values = [(place, value) for place, feature in enumerate(FEATURES) for value in feature]
    every = {(a, b) for a, b in itertools.combinations(values, 2) if a[0] != b[0]}
    assert covered == every - refused
