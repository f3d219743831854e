"""How often a test at 5% rejects a true hypothesis, in small designs."""

import argparse
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import hglm
from benchmarks.measure import markdown
from benchmarks.thin_levels import draw_response


class Design(NamedTuple):
    """A model, the term that has no effect, and how to draw its rows."""

    formula: str
    term: str
    family: str
    draw: Callable[[np.random.Generator], pd.DataFrame]


def crossed(**sizes: int) -> pd.DataFrame:
    """Give every combination of some factors."""
    return pd.DataFrame(product(*map(range, sizes.values())), columns=list(sizes))


def split_plot(
    shape: tuple[int, int, int], deviations: tuple[float, ...], rng: np.random.Generator
) -> pd.DataFrame:
    """Draw blocks, plots and rows. A treatment is given to whole plots, and a tenth are lost."""
    rows = crossed(block=shape[0], treatment=shape[1], within=shape[2])
    blocks, plots, residual = deviations
    y = rng.normal(0, blocks, shape[0])[rows["block"]] + rng.normal(0, residual, len(rows))
    y += rng.normal(0, plots, shape[:2])[rows["block"], rows["treatment"]]
    return rows.assign(y=y).sample(frac=0.9, random_state=rng)


def growth(rng: np.random.Generator) -> pd.DataFrame:
    """Draw 16 boys and 11 girls at four ages, with lines of their own."""
    rows = crossed(child=27, visit=4)
    age = 8 + 2 * rows["visit"]
    lines = rng.multivariate_normal([0, 0], [[5.79, -0.29], [-0.29, 0.0325]], 27)[rows["child"]]
    y = lines[:, 0] + lines[:, 1] * age + rng.normal(0, 1.31, len(rows))
    return rows.assign(y=y, age=age, girl=1.0 * (rows["child"] >= 16))


def clusters(family: str, n_levels: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw levels of 10 to 50 rows, half of which are treated."""
    level = np.repeat(np.arange(n_levels), rng.integers(10, 51, n_levels))
    eta = rng.normal(0, {"poisson": 0.4, "binomial": 0.8}[family], n_levels)[level]
    return pd.DataFrame(
        {"level": level, "treated": level % 2, "y": draw_response(rng, family, eta)}
    )


# The variances of the first three are those that nlme's data sets give.
DESIGNS = {
    "Machines": Design(
        "y ~ C(treatment) + (1 | block/treatment)",
        "C(treatment)",
        "gaussian",
        partial(split_plot, (6, 3, 3), (4.78, 3.73, 0.96)),
    ),
    "Oats": Design(
        "y ~ C(treatment) * C(within) + (1 | block/treatment)",
        "C(treatment)",
        "gaussian",
        partial(split_plot, (6, 3, 4), (14.6, 10.3, 13.3)),
    ),
    "Orthodont": Design("y ~ age * girl + (age | child)", "age:girl", "gaussian", growth),
    **{
        f"{name}, {n} levels": Design(
            "y ~ treated + (1 | level)", "treated", family, partial(clusters, family, n)
        )
        for name, family in (("Poisson", "poisson"), ("Binary", "binomial"))
        for n in (6, 8, 10)
    },
}


def study(seed: int, replicates: int, name: str) -> list[Any]:
    """Give one row of the table."""
    warnings.simplefilter("ignore")
    design = DESIGNS[name]
    rng = np.random.default_rng([seed, *name.encode()])
    methods = ["normal", None, *["kenward-roger"] * (design.family == "gaussian")]
    pvalues = []
    for _ in range(replicates):
        fit = hglm.fit(design.formula, design.draw(rng), family=design.family, threads=1)
        pvalues.append([fit.anova(ddf=ddf).loc[design.term, "pvalue"] for ddf in methods])
    shares = [f"{share:.1%}" for share in np.mean(np.array(pvalues) < 0.05, axis=0)]
    return [name, *shares, ""][:4]


def main() -> None:
    """Run the study."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=2027)
    parser.add_argument("--replicates", type=int, default=2_000)
    parser.add_argument("--designs", nargs="+", default=list(DESIGNS))
    options = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        rows = list(pool.map(partial(study, options.seed, options.replicates), options.designs))
    print(markdown(["Design", "Normal", "Default", "Kenward-Roger"], rows))


if __name__ == "__main__":
    main()
