"""A seeded table with a column of every kind, for the tests of designs."""

import numpy as np
import pandas as pd


def table(n=120, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "y": rng.poisson(2, n),
            "x": rng.normal(size=n),
            "z": rng.uniform(1, 2, n),
            "k": rng.integers(1, 6, n),
            "a": rng.choice(list("pq"), n).astype(object),
            "b": pd.Categorical(rng.choice(list("uvw"), n), categories=list("wuv")),
            "c": rng.choice(list("ABCDEF"), n).astype(object),
            "flag": rng.random(n) < 0.5,
            "âge du véhicule": rng.random(n),
        }
    )
