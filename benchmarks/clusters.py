"""How often a test at 5% rejects a true hypothesis, when a random slope was left out."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import hglm
from benchmarks.measure import markdown

FAMILIES = ("gaussian", "poisson", "binomial")
FORMULA = "y ~ x + treated + (1 | cluster)"
HEADINGS = ["Response", "Clusters", "`x`, model", "`x`, robust", "`treated`, robust"]


def draw(rng: np.random.Generator, family: str, n_clusters: int) -> pd.DataFrame:
    """Draw clusters of 5 to 25 rows, whose slopes in x vary about zero. Half are treated."""
    cluster = np.repeat(np.arange(n_clusters), rng.integers(5, 26, n_clusters))
    x = rng.normal(size=len(cluster))
    deviations = {"gaussian": (0.7, 0.5), "poisson": (0.4, 0.3), "binomial": (0.7, 0.7)}[family]
    level, slope = (rng.normal(0, deviation, n_clusters)[cluster] for deviation in deviations)
    eta = level + slope * x
    if family == "gaussian":
        y = eta + rng.normal(size=len(x))
    elif family == "poisson":
        y = rng.poisson(np.exp(eta))
    else:
        y = 1.0 * (rng.random(len(x)) < expit(eta))
    return pd.DataFrame({"y": y, "x": x, "treated": cluster % 2, "cluster": cluster})


def study(seed: int, replicates: int, case: tuple[str, int]) -> list[Any]:
    """Give one row of the table."""
    family, n_clusters = case
    rng = np.random.default_rng([seed, FAMILIES.index(family), n_clusters])
    pvalues = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for _ in range(replicates):
            rows = draw(rng, family, n_clusters)
            fit = hglm.fit(FORMULA, rows, family=family, clusters="cluster", threads=1)
            # The model's own test of x rests on all the rows, so it is normal and needs no refit.
            z = fit.params["x"] / np.sqrt(fit._estimates.model_covariance[1, 1])
            pvalues.append([2 * ndtr(-abs(z)), *fit.pvalues[["x", "treated"]]])
    return [family, n_clusters, *(f"{x:.1%}" for x in np.mean(np.less(pvalues, 0.05), axis=0))]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--clusters", type=int, nargs="+", default=[10, 30, 100])
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=FAMILIES)
    parser.add_argument("--processes", type=int, default=1)
    options = parser.parse_args()
    cases = product(options.families, options.clusters)
    with ProcessPoolExecutor(options.processes) as pool:
        rows = list(pool.map(partial(study, options.seed, options.replicates), cases))
    print(markdown(HEADINGS, rows))


if __name__ == "__main__":
    main()
