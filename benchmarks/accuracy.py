"""A seeded simulation: the bias of λ, and the coverage of intervals for β, by named method."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit
from scipy.stats import geninvgauss

import hglm
from benchmarks.measure import markdown

ROWS, SECOND_LEVELS, SECOND_LAMBDA = 3_000, 30, 0.05
LEVELS = {"thin": 1_000, "thick": 50}
# The intercept and λ of each family. Gamma data have φ = 1; Tweedie data p = 1.5 and φ = 8.
FAMILIES = {
    "poisson": (-1.5, 1.0),
    "gamma": (0.0, 0.3),
    "tweedie": (0.0, 0.5),
    "binomial": (-1.0, 0.3),
}
SLOPE = 0.3
METHODS: dict[str, dict[str, str]] = {
    "HL01": {"method": "HL01"},
    "ML": {"method": "ML"},
    "Laplace": {"integration": "laplace"},
    "EQL": {"method": "EQL"},
}


def effects(rng: np.random.Generator, family: str, variance: float, size: int) -> np.ndarray:
    """Draw conjugate effects v."""
    alpha = 1 / variance
    if family == "poisson":
        return np.log(rng.gamma(alpha, variance, size))
    if family == "gamma":
        return np.log(alpha / rng.gamma(alpha + 1, 1, size))
    if family == "binomial":
        return logit(rng.beta(alpha / 2, alpha / 2, size))
    # At p = 1.5, √u is generalised inverse Gaussian.
    return 2 * np.log(geninvgauss.rvs(-1, 4 * alpha, size=size, random_state=rng))


def draw(rng: np.random.Generator, family: str, q: int, terms: int) -> pd.DataFrame:
    """Draw a portfolio with a row-wise covariate x and a level-wise one z."""
    intercept, variance = FAMILIES[family]
    g = np.arange(ROWS) % q
    x, z, h = rng.normal(size=ROWS), rng.normal(size=q)[g], rng.integers(0, SECOND_LEVELS, ROWS)
    eta = intercept + SLOPE * (x + z) + effects(rng, family, variance, q)[g]
    if terms == 2:
        eta += effects(rng, family, SECOND_LAMBDA, SECOND_LEVELS)[h]
    mu = np.exp(eta)
    if family == "tweedie":
        y = rng.gamma(rng.poisson(np.sqrt(mu) / 4), 4 * np.sqrt(mu))
    elif family == "binomial":
        y = rng.binomial(1, expit(eta))
    else:
        y = rng.poisson(mu) if family == "poisson" else rng.exponential(mu)
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": g, "h": h})


def study(job: tuple[int, tuple[str, str, int], int]) -> list[Any]:
    """Give one row of the table."""
    seed, (family, levels, terms), replicates = job
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    intercept, variance = FAMILIES[family]
    formula = "y ~ x + z + (1 | g)" + " + (1 | h)" * (terms - 1)
    shared = {"family": family, "power": 1.5 if family == "tweedie" else None, "threads": 1}
    found: dict[str, list[tuple[float, float, bool]]] = {method: [] for method in METHODS}
    for _ in range(replicates):
        data = draw(rng, family, LEVELS[levels], terms)
        for method in METHODS:
            fit = hglm.fit(formula, data, **shared, **METHODS[method])
            covered = (fit.params - [intercept, SLOPE, SLOPE]).abs() < 1.96 * fit.bse
            found[method].append((fit.lambdas["g"] / variance - 1, covered.mean(), fit.converged))
    means = [np.mean(results, axis=0) for results in found.values()]
    cells = [f"{bias:+.1%} / {coverage:.1%}" for bias, coverage, _ in means]
    failed = sum(not converged for results in found.values() for *_, converged in results)
    return [family, levels, terms, *cells, failed]


def main() -> None:
    """Run the study."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    replicates = parser.parse_args().replicates
    jobs = [
        (seed, design, replicates) for seed, design in enumerate(product(FAMILIES, LEVELS, (1, 2)))
    ]
    with ProcessPoolExecutor() as pool:
        rows = list(pool.map(study, jobs))
    print(markdown(["Response", "Levels", "Terms", *METHODS, "Not converged"], rows))


if __name__ == "__main__":
    main()
