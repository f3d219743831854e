"""Simulated ratings, and their likelihood written out with SciPy's distributions."""

import numpy as np
import pandas as pd
from scipy import stats

import hglm

ERRORS = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}
THRESHOLDS = np.array([-1.2, -0.1, 0.5, 1.7])
NAMES = ["poor", "fair", "good", "fine", "best"]


def ratings(n=160, n_levels=14, link="logit", seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"x": rng.normal(0.4, 1, n), "f": rng.choice(list("abc"), n)})
    rows["g"] = rng.integers(n_levels, size=n)
    rows["h"] = rng.integers(9, size=n)
    rows["w"] = rng.integers(1, 4, n)
    rows["o"] = rng.uniform(-0.3, 0.5, n)
    eta = 0.6 * rows["x"] + 0.5 * (rows["f"] == "b") + rng.normal(0, 1, n_levels)[rows["g"]]
    unseen = eta + rng.normal(0, 0.5, 9)[rows["h"]] + ERRORS[link].rvs(size=n, random_state=rng)
    rows["y"] = 1 + np.searchsorted(THRESHOLDS, unseen)
    return rows.assign(label=pd.Categorical.from_codes(rows["y"] - 1, NAMES, ordered=True))


def fit_ordinal(formula, data, **options):
    return hglm.fit(formula, data, family="ordinal", **options)


def chances(thresholds, eta, link="logit"):
    """Give each category's chance along a last axis."""
    ends = np.array([-np.inf, *thresholds, np.inf])
    return np.diff(ERRORS[link].cdf(ends - np.asarray(eta)[..., None]))


def own_chances(y, thresholds, eta, link="logit"):
    return (chances(thresholds, eta, link) * np.eye(len(thresholds) + 1)[y - 1]).sum(axis=-1)


def jacobian(function, point, step=1e-5):
    """Give central differences, with the point's entries along a last axis."""
    moves = step * np.eye(len(point))
    return np.stack([function(point + x) - function(point - x) for x in moves], -1) / (2 * step)


def hessian(function, point, step=1e-3):
    return jacobian(lambda x: jacobian(function, x, step), point, step)
