"""What the sweep allows hglm to refuse is refused, in those words."""

import itertools
import re

import pytest

from hglm.errors import ModelError

from .draw import build, clash
from .families import FAMILIES
from .features import FEATURES
from .limits import OF_FITS


def smallest_models(limit):
    """Give a family and features for each way to meet a limit's conditions."""
    for names in itertools.product(*map(sorted, limit.conditions)):
        features = [name for name in names if name in FEATURES]
        families = [name for name in names if name in FAMILIES] or ["poisson", "gamma", *FAMILIES]
        suited = [x for x in families if all(x in FEATURES[name].suits for name in features)]
        if suited and not any(itertools.starmap(clash, itertools.combinations(features, 2))):
            yield pytest.param(suited[0], features, limit.words, id="-".join(names))


@pytest.mark.parametrize(
    ("family", "features", "words"), [x for limit in OF_FITS for x in smallest_models(limit)]
)
def test_a_fit_is_refused(family, features, words):
    with pytest.raises(ModelError, match=re.escape(words)):
        build(0, family, features).fit()


def update(fit, case):
    fit.update(case.later)


def tariff(fit, case):
    fit.tariff()


def prediction_interval(fit, case):
    fit.predict_interval(case.later, "prediction")


@pytest.mark.parametrize(
    ("family", "feature", "method", "words"),
    [
        *(
            ("gaussian", structure, update, "independent between levels")
            for structure in ("car", "ar1", "walk", "matern")
        ),
        ("gaussian", "lambda_formula", update, "with one λ"),
        ("negative_binomial", "scale_formula", update, "with a second predictor"),
        ("binomial", "weights", tariff, "log or the identity link"),
        ("gamma", "cap", prediction_interval, "capped amounts"),
    ],
)
def test_a_method_is_refused(family, feature, method, words):
    case = build(0, family, [feature])
    fit, _ = case.fit()
    with pytest.raises(ModelError, match=words):
        method(fit, case)


@pytest.mark.parametrize("structure", ["car", "ar1", "walk", "matern"])
def test_a_correlated_term_takes_no_formula_for_lambda(structure):
    case = build(0, "gaussian", [structure])
    (label,) = case.structures
    with pytest.raises(ModelError, match="nor a dispersion"):
        case.fit(dispersion={label: "~ 1"})
