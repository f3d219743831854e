"""How far the iterative solver is from Cholesky's method, on awkward crossed designs."""

import argparse
import warnings

import numpy as np
import pandas as pd

import hglm
from benchmarks.measure import markdown
from benchmarks.thin_levels import draw_response

DESIGNS = ("well mixed", "very uneven", "nearly nested", "disconnected", "banded", "three terms")


def draw(design: str, family: str, sizes: tuple[int, int, int], seed: int) -> pd.DataFrame:
    """Draw rows with large terms and a small one. One covariate is constant within a level."""
    rng = np.random.default_rng(seed)
    n, n_a, n_b = sizes

    def levels(count: int) -> np.ndarray:
        shares = rng.lognormal(0, 2.5 if design == "very uneven" else 1, count)
        return rng.choice(count, n, p=shares / shares.sum())

    a = levels(n_a)
    b = levels(n_b)
    if design == "nearly nested":
        b = np.where(rng.random(n) < 0.97, a % n_b, b)
    elif design == "disconnected":
        b = b // 20 * 20 + a % 20
    elif design == "banded":
        b = (a * n_b // n_a + rng.integers(0, 5, n)) % n_b
    data = pd.DataFrame({"a": a, "b": b, "c": levels(n_b // 2), "small": rng.integers(0, 8, n)})
    data = data.assign(x=rng.normal(size=n), z=rng.normal(size=n_a)[a])
    eta = 0.1 * (data["x"] + data["z"]).to_numpy()
    for name, deviation in {
        "a": 0.4,
        "b": 0.3,
        "c": 0.2 * (design == "three terms"),
        "small": 0.2,
    }.items():
        eta = eta + rng.normal(0, deviation, n_a)[data[name]]
    y = eta + rng.normal(size=n) if family == "gaussian" else draw_response(rng, family, eta)
    return data.assign(y=y)


def compare(design: str, family: str, sizes: tuple[int, int, int], seed: int) -> dict[str, float]:
    """Give the largest differences in λ, β and `llf`, and the mean one in the effects' errors."""
    formula = "y ~ x + z + (1 | a) + (1 | b) + (1 | small)" + " + (1 | c)" * (
        design == "three terms"
    )
    data = draw(design, family, sizes, seed)
    exact, found = (
        hglm.fit(formula, data, family=family, solver=x) for x in ("cholesky", "iterative")
    )
    assert found.converged
    assert found.solver == "iterative"
    errors = (pd.concat(fit.random_effects[x]["se"] for x in "ab") for fit in (found, exact))
    return {
        "lambda": (found.lambdas / exact.lambdas - 1).abs().max(),
        "beta": ((found.params - exact.params) / exact.bse).abs().max(),
        "llf": abs(found.llf - exact.llf),
        "llf error": found.llf_error,
        "se": np.abs(np.divide(*(x.to_numpy() for x in errors)) - 1).mean(),
    }


def main() -> None:
    """Run the study."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=2027)
    seed = parser.parse_args().seed
    warnings.simplefilter("ignore")
    rows = []
    for design in DESIGNS:
        fits = [compare(design, x, (200_000, 15_000, 6_400), seed) for x in ("gaussian", "poisson")]
        forms = "{:.2%}", "{:.4f}", "{:.1f}", "{:.1f}", "{:.2%}"
        rows.append([design, *map(str.format, forms, pd.DataFrame(fits).max())])
    print(
        markdown(["Design", "λ", "β, in errors", "`llf`", "`llf_error`", "Effects' errors"], rows)
    )


if __name__ == "__main__":
    main()
