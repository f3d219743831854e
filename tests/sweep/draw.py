"""From a seed to a family and features, and from those to a case."""

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from .case import N_LATER, Case, one_of, stream
from .families import FAMILIES
from .features import FEATURES

# By link, the mean at a linear predictor near zero. Each stays well inside its family's range.
MEANS = {
    "identity": lambda eta, base: 6 + eta,
    "log": lambda eta, base: base * np.exp(eta),
    "inverse": lambda eta, base: 1 / (6 + eta),
    "sqrt": lambda eta, base: (3 + eta) ** 2,
    "logit": lambda eta, base: expit(eta - 0.7),
    "probit": lambda eta, base: ndtr(0.6 * eta - 0.4),
    "cloglog": lambda eta, base: -np.expm1(-np.exp(0.7 * eta - 0.9)),
}


def draw(seed):
    return build(seed, *choose(seed))


def choose(seed):
    """Give a family, and from two to five features that suit it and each other."""
    family = in_random_order(seed, FAMILIES)[0]
    features = []
    for name in in_random_order(seed, FEATURES):
        if family in FEATURES[name].suits and not any(clash(name, other) for other in features):
            features.append(name)
    return family, features[: stream(seed, "number of features").integers(2, 6)]


def in_random_order(seed, entries):
    """Order names by a race, so that a new entry changes only the cases that it is in."""

    def waiting_time(name):
        return stream(seed, f"choose {name}").exponential(1 / entries[name].odds)

    return sorted(entries, key=waiting_time)


def clash(first, second):
    a, b = FEATURES[first], FEATURES[second]
    return bool(a.claims & b.claims) or second in a.excludes or first in b.excludes


def build(seed, family, features):
    case = plain_case(seed, family, [name for name in FEATURES if name in features])
    apply_features(case, after_response=False)
    rng = stream(seed, "response")
    if "g" in case.random_terms:
        case.eta += case.effects(rng, "g", one_of(rng, 0.15, 0.35, 0.35, 0.55))
    mean = MEANS[case.link](case.eta, case.base_mean)
    response = FAMILIES[family].simulate(case, rng, mean) * case.column("e")
    # Counts were divided by their exposure, which leaves rounding errors.
    case.rows["y"] = np.where(
        np.isclose(response, response.round(), 1e-12, 0), response.round(), response
    )
    apply_features(case, after_response=True)
    return case


def apply_features(case, after_response):
    for name in case.features:
        if FEATURES[name].after_response == after_response:
            FEATURES[name].apply(case, stream(case.seed, name))


def plain_case(seed, family, features):
    rng = stream(seed, "rows")
    n_rows = one_of(rng, 240, 300, 300, 400, 600) + N_LATER
    rows = pd.DataFrame(
        {
            "x": rng.normal(0.5, 1, n_rows),
            "z": rng.uniform(1, 5, n_rows),
            "age": rng.integers(18, 71, n_rows),
            "t": rng.integers(2005, 2019, n_rows),
        }
    )
    case = Case(
        seed=seed,
        family=family,
        features=features,
        link=FAMILIES[family].link,
        rows=rows,
        eta=0.15 * rows["x"].to_numpy(),
        dispersion=np.ones(n_rows),
        base_mean=one_of(rng, *FAMILIES[family].base_means),
        fixed_terms=["f", "h", "x"],
        random_terms={"g": "(1 | g)"},
        options={"family": family},
    )
    case.eta += np.array([0, 0.25, -0.2, 0.4])[case.add_factor(rng, "f", 4)]
    case.eta += 0.15 * case.add_factor(rng, "h", 2)
    case.add_factor(rng, "g", one_of(rng, 12, 25, 40, 60))
    case.add_factor(rng, "g2", 15)
    return case
