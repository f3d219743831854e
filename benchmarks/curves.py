"""Smooths and maps: the coverage of bands, the size of tests, speed, and a large map's error."""

import argparse
import resource
import shutil
import subprocess
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from sklearn.metrics import mean_poisson_deviance

import hglm
from benchmarks.measure import markdown
from benchmarks.thin_levels import draw_response
from hglm.terms import kriging

SHAPES = {
    "flat": lambda x: 0 * x,
    "straight": lambda x: x - 0.5,
    "young drivers": lambda x: 1.2 * np.exp(-8 * x) + 0.5 * x**4 - 0.3,
    "wave": lambda x: 0.5 * np.sin(4 * np.pi * x),
    "bump": lambda x: np.exp(-(((x - 0.6) / 0.08) ** 2)) - 0.2,
}
FAMILIES = ("gaussian", "poisson", "binomial", "gamma")
BELGIAN = "nclaims ~ coverage + fuel + s(ageph) + s(bm) + s(power) + te(long, lat, k=10)"
MGCV = """
suppressMessages(library(mgcv))
paths <- commandArgs(TRUE)
rows <- read.csv(paths[1], stringsAsFactors = TRUE)
model <- %s + offset(log(expo))
run <- function(x) bam(model, family = poisson, data = x, discrete = TRUE, nthreads = 2)
seconds <- min(replicate(3, system.time(run(rows))[["elapsed"]]))
rows$mean <- NA
for (k in 0:3) {
  out <- rows$fold == k
  rows$mean[out] <- predict(run(rows[!out, ]), rows[out, ], type = "response", discrete = FALSE)
}
writeLines(as.character(c(seconds, rows$mean)), paths[2])
"""


def bands(seed: int, replicates: int, case: tuple[str, str]) -> tuple[float, float]:
    """Give the share of rows that the band covers, and the share of tests at 5% that reject."""
    warnings.simplefilter("ignore")
    shape, family = case
    rng = np.random.default_rng([seed, *" ".join(case).encode()])
    found = []
    for _ in range(replicates):
        data = pd.DataFrame({"x": rng.random(2_000), "g": rng.integers(100, size=2_000)})
        curve = SHAPES[shape](data["x"].to_numpy())
        eta = curve + rng.normal(0, 0.3, 100)[data["g"]]
        data["y"] = rng.normal(eta) if family == "gaussian" else draw_response(rng, family, eta)
        fit = hglm.fit("y ~ s(x) + (1 | g)", data, family=family, random="normal", threads=1)
        table = fit.relativities("x")
        ends = (
            table[["lower", "upper"]] if family == "gaussian" else np.log(table[["lower", "upper"]])
        )
        lower, upper = (np.interp(data["x"], table.index, ends[end]) for end in ends)
        centred = curve - curve.mean()
        found.append(
            [np.mean((lower <= centred) & (centred <= upper)), fit.smooths["pvalue"].item() < 0.05]
        )
    return tuple(np.mean(found, axis=0))


def coverage(seed: int, replicates: int) -> str:
    """Tabulate `bands` for every shape and family."""
    cases = list(product(SHAPES, FAMILIES))
    with ProcessPoolExecutor() as pool:
        found = dict(zip(cases, pool.map(partial(bands, seed, replicates), cases), strict=True))
    rows = [[shape, *(f"{found[shape, x][0]:.1%}" for x in FAMILIES)] for shape in SHAPES]
    means = (np.mean([found[shape, x][0] for shape in SHAPES]) for x in FAMILIES)
    rows.append(["all", *(f"{mean:.1%}" for mean in means)])
    rows.append(["flat, rejected at 5%", *(f"{found['flat', x][1]:.1%}" for x in FAMILIES)])
    return markdown(["Curve", *FAMILIES], rows)


def belgian(folder: Path, seed: int) -> str:
    """Time the additive model on all rows, and give its deviance over four folds."""
    rows = pd.read_csv(folder / "belgian_mtpl.csv.gz").merge(
        pd.read_csv(folder / "belgian_postcodes.csv")
    )
    rows["fold"] = np.random.default_rng(seed).integers(4, size=len(rows))
    run = partial(hglm.fit, BELGIAN, family="poisson", exposure="expo")
    seconds = []
    for _ in range(3):
        began = time.perf_counter()
        run(rows)
        seconds.append(time.perf_counter() - began)
    means = pd.concat(run(rows[rows["fold"] != k]).predict(own) for k, own in rows.groupby("fold"))
    found = {"hglm": (min(seconds), means.sort_index())}
    if shutil.which("Rscript"):
        with tempfile.TemporaryDirectory() as scratch:
            script, table, out = (Path(scratch, name) for name in ("bam.R", "rows.csv", "out.txt"))
            script.write_text(MGCV % BELGIAN)
            rows.to_csv(table, index=False)
            subprocess.run(["Rscript", script, table, out], check=True)
            numbers = np.loadtxt(out)
        found["mgcv's bam"] = numbers[0], numbers[1:]
    lines = [
        [k, f"{t:.2f}", f"{mean_poisson_deviance(rows['nclaims'], x):.5f}"]
        for k, (t, x) in found.items()
    ]
    return markdown(["Package", "Seconds", "Held-out deviance"], lines)


def draw_map(
    rng: np.random.Generator, n_places: int, n_rows: int, nu: float, distance: float
) -> Any:
    """Draw places in a unit square, half of them in towns; their effects; and claim counts."""
    places = rng.random((n_places, 2))
    towns = rng.uniform(0.1, 0.9, (20, 2))[rng.integers(20, size=n_places // 2)]
    places[: n_places // 2] = towns + rng.normal(0, 0.03, towns.shape)
    # A sum of waves whose frequencies have Student's distribution has the Matérn covariance.
    frequencies = rng.normal(size=(2, 2_000)) / np.sqrt(rng.chisquare(2 * nu, 2_000)) / distance
    phases = rng.uniform(0, 2 * np.pi, 2_000)
    waves = (np.cos(part @ frequencies + phases).sum(axis=1) for part in np.array_split(places, 30))
    effects = np.sqrt(2 * 0.1 / 2_000) * np.concatenate(list(waves))
    data = pd.DataFrame(
        {"place": rng.integers(n_places, size=n_rows), "x": rng.normal(size=n_rows)}
    )
    data["y"] = rng.poisson(0.1 * np.exp(0.2 * data["x"] + effects[data["place"]]))
    return pd.DataFrame(places, columns=["east", "north"]), effects, data


def fit_map(places: pd.DataFrame, effects: Any, data: pd.DataFrame, nu: float) -> list[str]:
    """Give the seconds, λ, the range, and the root mean squared error of the effects."""
    began = time.perf_counter()
    fit = hglm.fit("y ~ x + (1 | place)", data, family="poisson", random=hglm.Matern(places, nu))
    seconds = time.perf_counter() - began
    error = (fit.random_effects["place"]["estimate"].sort_index() - effects).std()
    assert fit.converged
    return [f"{seconds:.0f}", *(f"{x:.4f}" for x in (fit.lambdas.item(), fit.range.item(), error))]


def large_map(seed: int) -> str:
    """Fit 30,000 places and a million rows."""
    found = fit_map(*draw_map(np.random.default_rng(seed), 30_000, 1_000_000, 1.5, 0.03), 1.5)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return markdown(["Seconds", "λ", "Range", "Error", "Peak GiB"], [[*found, f"{peak:.2f}"]])


def knots(seed: int) -> str:
    """Set the approximation against the exact fit, at a large map's share of knots: a twentieth."""
    rows = []
    # A tenth of the places lie √10 times as far apart, so these match ranges of 0.03 and 0.01.
    for nu, distance in product((1.5, 0.5), (0.095, 0.032)):
        drawn = draw_map(np.random.default_rng(seed), 3_000, 100_000, nu, distance)
        rows.append([nu, distance, "exact", *fit_map(*drawn, nu)])
        with mock.patch.multiple(kriging, MOST_EXACT=150, KNOTS=150):
            rows.append([nu, distance, "150 knots", *fit_map(*drawn, nu)])
    return markdown(["ν", "True range", "Fit", "Seconds", "λ", "Range", "Error"], rows)


def main() -> None:
    """Run one study."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=("coverage", "belgian", "map", "knots"))
    parser.add_argument("--seed", type=int, default=2027)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--data", type=Path, help="the folder of the Belgian files")
    options = parser.parse_args()
    studies = {
        "coverage": partial(coverage, options.seed, options.replicates),
        "belgian": partial(belgian, options.data, options.seed),
        "map": partial(large_map, options.seed),
        "knots": partial(knots, options.seed),
    }
    print(studies[options.study]())


if __name__ == "__main__":
    main()
