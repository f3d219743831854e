"""How often 95% intervals hold the truth, with 5 to 12 levels."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import hglm
from benchmarks.measure import markdown

FAMILIES = ("gaussian", "poisson", "gamma", "binomial")
LEVELS = (5, 8, 12)
# The true variance of the effects, over the sampling variance of a level's own mean.
SIZES = {"small": 0.3, "middling": 2.0, "large": 10.0}
TARGETS = ("Effects", "Fixed relativity", "A level's mean", "A new level's mean")

_MEAN_ROWS = {"gaussian": 6, "poisson": 12, "gamma": 12, "binomial": 60}
# What a row says of its η: about one over the variance of its working response.
_INFORMATION = {"gaussian": 1.0, "poisson": 3.0, "gamma": 3.0, "binomial": 0.25}
_INTERCEPT = {"gaussian": 0.0, "poisson": 1.0, "gamma": 7.0, "binomial": -0.2}
_MEAN = {"gaussian": np.asarray, "poisson": np.exp, "gamma": np.exp, "binomial": special.expit}
_TREATMENT = 0.3


def draw_effects(rng: np.random.Generator, family: str, variance: float, n: int) -> np.ndarray:
    """Draw v from the family's conjugate distribution, with about that variance."""
    shape = 1 / variance
    if family == "poisson":
        return np.log(rng.gamma(shape, variance, n))
    if family == "gamma":
        return -np.log(rng.gamma(shape + 1, variance, n))
    if family == "binomial":
        return special.logit(rng.beta(2 * shape, 2 * shape, n))
    return rng.normal(0, np.sqrt(variance), n)


def draw_response(rng: np.random.Generator, family: str, mean: np.ndarray) -> np.ndarray:
    """Draw a response for each mean."""
    if family == "poisson":
        return rng.poisson(mean)
    if family == "gamma":
        return rng.gamma(_INFORMATION["gamma"], mean / _INFORMATION["gamma"])
    return rng.binomial(1, mean) if family == "binomial" else rng.normal(mean)


def _share_inside(table: pd.DataFrame, truth: Any) -> float:
    return float(np.mean((table["lower"] <= truth) & (truth <= table["upper"])))


def replicate(
    rng: np.random.Generator, family: str, n_levels: int, size: str, **options: Any
) -> list[float]:
    """Fit unequal levels, of which half are treated; give the coverage of each of `TARGETS`."""
    rows = _MEAN_ROWS[family]
    variance = SIZES[size] / (rows * _INFORMATION[family])
    # The levels after the first n are not in the data.
    effects = draw_effects(rng, family, variance, 10 * n_levels)
    levels = pd.DataFrame({"level": np.arange(len(effects))})
    levels["treated"] = np.array(["no", "yes"])[levels["level"] % 2]
    means = _MEAN[family](_INTERCEPT[family] + _TREATMENT * (levels["level"] % 2).values + effects)
    level = np.repeat(np.arange(n_levels), rng.integers(rows // 2, 3 * rows // 2 + 1, n_levels))
    data = levels.iloc[level].assign(y=draw_response(rng, family, means[level]))

    fit = hglm.fit("y ~ treated + (1 | level)", data, family=family, threads=1, **options)
    entry = np.asarray if family == "gaussian" else np.exp
    bands = fit.predict_interval(levels)
    return [
        _share_inside(fit.relativities("level"), entry(effects[:n_levels])),
        _share_inside(fit.relativities("treated").loc[["yes"]], entry(_TREATMENT)),
        _share_inside(bands[:n_levels], means[:n_levels]),
        _share_inside(bands[n_levels:], means[n_levels:]),
    ]


def study(seed: int, replicates: int, case: tuple[str, int, str], **options: Any) -> np.ndarray:
    """Give the coverage of each of `TARGETS` for a family, a number of levels and a size of λ."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng([seed, *repr(case).encode()])
    return np.mean([replicate(rng, *case, **options) for _ in range(replicates)], axis=0)


def main() -> None:
    """Run the study."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=2028)
    parser.add_argument("--replicates", type=int, default=25)
    parser.add_argument("--families", nargs="+", default=FAMILIES)
    parser.add_argument("--levels", nargs="+", type=int, default=LEVELS)
    parser.add_argument("--intervals", default="auto", help="'plug-in' takes λ as known")
    parser.add_argument("--processes", type=int)
    options = parser.parse_args()
    cases = list(product(options.families, options.levels, SIZES))
    work = partial(study, options.seed, options.replicates, intervals=options.intervals)
    with ProcessPoolExecutor(options.processes) as pool:
        found = list(pool.map(work, cases))
    index = pd.MultiIndex.from_tuples(cases, names=["Family", "Levels", "λ"])
    coverage = pd.DataFrame(found, index, TARGETS)
    for margin in (["Family", "λ"], ["Levels"]):
        table = coverage.groupby(margin, sort=False).mean().map("{:.1%}".format).reset_index()
        print(markdown(list(table.columns), table.to_numpy().tolist()), end="\n\n")


if __name__ == "__main__":
    main()
