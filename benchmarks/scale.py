"""Time large and awkward designs. Each case runs in a fresh process."""

import argparse
import json
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

from benchmarks.measure import markdown, peak_memory, records, use_kernels

Case = tuple[str, pd.DataFrame, dict[str, Any]]


def counts(n: int, groups: dict[str, int], factors: int = 0, covariates: int = 0) -> Case:
    """Draw Poisson counts with crossed gamma effects, and fixed factors of 31 levels."""
    rng = np.random.default_rng(0)
    columns, mean = {}, np.full(n, 0.15)
    for k in range(covariates):
        columns[f"x{k}"] = rng.standard_normal(n)
        mean *= np.exp(0.05 * columns[f"x{k}"])
    for k in range(factors):
        columns[f"f{k}"] = pd.Categorical(codes := rng.integers(0, 31, n))
        mean *= rng.lognormal(0, 0.1, 31)[codes]
    terms = list(columns)
    for label, size in groups.items():
        columns[label] = rng.integers(0, size, n, dtype=np.int32)
        mean *= rng.gamma(10, 0.1, size)[columns[label]]
        terms.append(f"(1 | {label})")
    data = pd.DataFrame(columns | {"y": rng.poisson(mean).astype(np.int32)}, copy=False)
    return "y ~ " + " + ".join(terms), data, {"family": "poisson"}


def nested() -> Case:
    """Draw 200,000 levels nested in 20,000."""
    rng = np.random.default_rng(0)
    child = rng.integers(0, 200_000, 2_000_000)
    mean = 0.3 * rng.gamma(5, 0.2, 200_000)[child] * rng.gamma(10, 0.1, 20_000)[child // 10]
    data = pd.DataFrame({"a": child // 10, "b": child % 10, "y": rng.poisson(mean)})
    return "y ~ (1 | a/b)", data, {"family": "poisson"}


def districts() -> Case:
    """Draw a smooth risk over a map of 100 by 100 districts, with 20 rows each."""
    import hglm

    rng, grid = np.random.default_rng(0), np.arange(10_000).reshape(100, 100)
    pairs = np.r_[
        np.c_[grid[1:].ravel(), grid[:-1].ravel()], np.c_[grid[:, 1:].ravel(), grid[:, :-1].ravel()]
    ]
    risk = gaussian_filter(rng.normal(0, 2, grid.shape), 2).ravel() + rng.normal(0, 0.15, 10_000)
    data = pd.DataFrame(
        {"district": rng.integers(0, 10_000, 200_000), "x": rng.normal(size=200_000)}
    )
    data["y"] = rng.poisson(0.3 * np.exp(0.1 * data["x"] + risk[data["district"]]))
    return "y ~ x + (1 | district)", data, {"family": "poisson", "random": hglm.CAR(pairs)}


def with_options(case: Case, **options: Any) -> Case:
    """Add keywords to a case."""
    return case[0], case[1], case[2] | options


def crossed(n: int) -> Case:
    """Draw a hundred rows a postcode, crossed with 1,000 models, with 12 fixed columns."""
    return counts(n, {"postcode": n // 100, "model": 1_000}, covariates=11)


CASES: dict[str, Callable[[], Case]] = {
    "1M rows, 10,000 × 1,000 levels": lambda: crossed(1_000_000),
    "the same on one thread": lambda: with_options(crossed(1_000_000), threads=1),
    "10M rows, 100,000 × 1,000 levels": lambda: crossed(10_000_000),
    "1M rows, 301 fixed columns": lambda: counts(1_000_000, {"postcode": 10_000}, factors=10),
    "2M rows, 200,000 nested in 20,000": nested,
    "200,000 rows, CAR on 10,000 districts": districts,
    "10M rows, 200,000 × 100,000 levels": lambda: counts(
        10_000_000, {"a": 200_000, "b": 100_000}, covariates=3
    ),
}


def run_case(name: str) -> None:
    """Fit one case with the default method, after a small fit that loads the kernels."""
    import hglm

    use_kernels()
    formula, data, options = crossed(20_000)
    hglm.fit(formula, data, **options)
    formula, data, options = CASES[name]()
    began = time.perf_counter()
    try:
        outcome = "converged" if hglm.fit(formula, data, **options).converged else "NOT converged"
    except hglm.errors.ModelError:
        outcome = "refused"
    seconds = time.perf_counter() - began
    print(json.dumps({"seconds": seconds, "memory": peak_memory(), "outcome": outcome}))


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", choices=CASES, help="run this one in this process")
    if name := parser.parse_args().case:
        return run_case(name)
    rows = []
    for name in CASES:
        (found,) = records([sys.executable, "-m", "benchmarks.scale", "--case", name], 1800)
        rows.append([name, f"{found['seconds']:.1f}", f"{found['memory']:.2f}", found["outcome"]])
    print(markdown(["Design", "Seconds", "Peak GiB", "Outcome"], rows))


if __name__ == "__main__":
    main()
