"""The default fit on thin levels: a seeded simulation for each family and design, and its speed."""

import argparse
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import hglm
from benchmarks.accuracy import SLOPE, effects
from benchmarks.measure import markdown, use_kernels

# The intercept, and the first term's λ with conjugate and with normal effects. The second term has
# half that λ. Gamma data have φ = 1, Tweedie data p = 1.5 and φ = 8, and the negative binomial
# α = 0.5.
FAMILIES = {
    "poisson": (-1.5, 1.0, 1.0),
    "negative_binomial": (-1.0, 1.0, 1.0),
    "binomial": (-1.0, 0.4, 2.0),
    "gamma": (0.0, 0.3, 0.3),
    "tweedie": (0.0, 0.5, 0.5),
}
DESIGNS = ("one", "thin and thick", "thin in thin", "thin by thin")


def draw_levels(rng: np.random.Generator, design: str, n: int) -> dict[str, np.ndarray]:
    """Give each term's level for each row."""
    row = np.arange(n)
    return {
        "one": {"a": row // 3},
        "thin and thick": {"a": row // 3, "b": rng.permutation(n) // 30},
        "thin in thin": {"a": row // 2, "b": row // 6},
        "thin by thin": {"a": rng.permutation(n) // 3, "b": row // 6},
    }[design]


def draw(
    rng: np.random.Generator, family: str, random: str, design: str, n: int
) -> tuple[pd.DataFrame, dict[str, float], dict[str, np.ndarray]]:
    """Draw a portfolio with a row-wise covariate x and a level-wise z; give its λ and effects."""
    intercept, *first_variances = FAMILIES[family]
    levels = draw_levels(rng, design, n)
    first = first_variances[random == "normal"]
    variances = dict(zip(levels, (first, first / 2), strict=False))
    true_effects = {}
    for name, codes in levels.items():
        q = codes.max() + 1
        if random == "normal":
            true_effects[name] = rng.normal(0, variances[name] ** 0.5, q)
        else:
            conjugate_to = "poisson" if family == "negative_binomial" else family
            true_effects[name] = effects(rng, conjugate_to, variances[name], q)
    x = rng.normal(size=n)
    z = rng.normal(size=n)[levels["a"]]
    eta = intercept + SLOPE * (x + z) + sum(true_effects[k][levels[k]] for k in levels)
    data = pd.DataFrame({"y": draw_response(rng, family, eta), "x": x, "z": z, **levels})
    return data, variances, true_effects


def draw_response(rng: np.random.Generator, family: str, eta: np.ndarray) -> np.ndarray:
    """Draw one response for each η."""
    mean = np.exp(eta)
    if family == "tweedie":
        return rng.gamma(rng.poisson(np.sqrt(mean) / 4), 4 * np.sqrt(mean))
    if family == "binomial":
        return rng.binomial(1, expit(eta))
    if family == "negative_binomial":
        mean = mean * rng.gamma(2, 0.5, len(eta))
    return rng.exponential(mean) if family == "gamma" else rng.poisson(mean)


def fit(data: pd.DataFrame, family: str, random: str, **options: Any) -> hglm.HGLMResults:
    """Fit the true model."""
    formula = "y ~ x + z + (1 | a)" + " + (1 | b)" * ("b" in data)
    power = 1.5 if family == "tweedie" else None
    return hglm.fit(formula, data, family=family, power=power, random=random, **options)


def study(seed: int, replicates: int, n: int, case: tuple[str, str, str]) -> list[Any]:
    """Give one row of the table."""
    warnings.simplefilter("ignore")
    family, random, _ = case
    rng = np.random.default_rng([seed, *" ".join(case).encode()])
    biases = []
    others = []
    for _ in range(replicates):
        data, variances, true_effects = draw(rng, *case, n)
        found = fit(data, family, random, threads=1)
        biases.append(found.lambdas / pd.Series(variances) - 1)
        beta_errors = (found.params - [FAMILIES[family][0], SLOPE, SLOPE]).abs()
        table = found.random_effects["a"]
        truth = true_effects["a"] if family == "binomial" else np.exp(true_effects["a"])
        covered = (table["lower"] < truth) & (truth < table["upper"])
        others.append(
            [
                (beta_errors < 1.96 * found.bse).mean(),
                covered.mean(),
                found.balance,
                found.converged,
            ]
        )
    bias = pd.DataFrame(biases)
    cells = [f"{100 * bias[k].mean():+.1f} ± {100 * bias[k].sem():.1f}" for k in bias]
    beta_coverage, effect_coverage, balance, converged = np.mean(others, axis=0)
    shares = [f"{beta_coverage:.1%}", f"{effect_coverage:.1%}", f"{balance:.3f}"]
    return [*case, *(*cells, "")[:2], *shares, round(replicates * (1 - converged))]


def speed(seed: int, n: int, design: str) -> list[Any]:
    """Time the default fit of binary rows with normal effects, and Laplace's."""
    warnings.simplefilter("ignore")
    data = draw(np.random.default_rng(seed), "binomial", "normal", design, n)[0]
    fit(data[:9_000], "binomial", "normal")  # Loads the kernels.
    seconds = []
    for integration in ("laplace", "auto"):
        began = time.perf_counter()
        fit(data, "binomial", "normal", integration=integration)
        seconds.append(time.perf_counter() - began)
    return [design, f"{n:,}", *(f"{x:.1f}" for x in seconds), f"{seconds[1] / seconds[0]:.1f}"]


def main() -> None:
    """Run the study, or the timings."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=2027)
    parser.add_argument("--replicates", type=int, default=60)
    parser.add_argument("--rows", type=int, default=3_000)
    parser.add_argument("--families", nargs="+", default=list(FAMILIES))
    parser.add_argument("--effects", nargs="+", default=["conjugate", "normal"])
    parser.add_argument("--speed", action="store_true", help="time large binary fits instead")
    options = parser.parse_args()
    use_kernels()
    if options.speed:
        sizes = product(["one", "thin in thin"], [100_000, 1_000_000])
        rows = [speed(options.seed, n, design) for design, n in sizes]
        print(markdown(["Design", "Rows", "Laplace (s)", "Default (s)", "Ratio"], rows))
        return
    cases = product(options.families, options.effects, DESIGNS)
    with ProcessPoolExecutor() as pool:
        rows = list(pool.map(partial(study, options.seed, options.replicates, options.rows), cases))
    header = ["Response", "Effects", "Design", "Bias of λ₁ (%)", "Bias of λ₂ (%)", "β covered"]
    print(markdown([*header, "Effects covered", "Fitted / actual", "Not converged"], rows))


if __name__ == "__main__":
    main()
