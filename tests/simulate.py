"""Small seeded data sets for the tests."""

import numpy as np
import pandas as pd
from scipy.special import expit


def portfolio(family="poisson", n=300, seed=0, spread=0.5, levels=(25, 8)):
    """Two crossed factors g and h, a covariate x, a fixed factor f and weights w."""
    rng = np.random.default_rng(seed)
    g, h = (rng.integers(0, q, n) for q in levels)
    data = pd.DataFrame({"g": g, "h": h, "x": rng.normal(size=n), "f": rng.choice(list("abc"), n)})
    w = data["w"] = rng.integers(2, 7, n).astype(float)
    a, slopes, b = (rng.normal(0, spread, q) for q in (levels[0], *levels))
    eta = 0.3 * data["x"] + 0.2 * (data["f"] == "b") + a[g] + b[h] + 0.5 * slopes[g] * data["x"]
    mu = np.exp(eta.to_numpy())
    if family == "gaussian":
        data["y"] = eta + rng.normal(size=n) / np.sqrt(w)
    elif family == "poisson":
        data["y"] = rng.poisson(w * mu) / w
    elif family == "binomial":
        data["y"] = rng.binomial(w.astype(int), expit(eta)) / w
    elif family == "gamma":
        data["y"] = rng.gamma(w, mu / w)
    else:  # Tweedie with power 1.5 and φ = 4.
        data["y"] = rng.gamma(rng.poisson(w * np.sqrt(mu) / 2), 2 * np.sqrt(mu) / w)
    return data


def options(family):
    """The keywords that fit `portfolio(family)`."""
    return {"family": family, "weights": "w", **({"power": 1.5} if family == "tweedie" else {})}


FAMILIES = ["gaussian", "poisson", "binomial", "gamma", "tweedie"]
