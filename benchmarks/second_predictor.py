"""Whether double HGLMs recover their parameters; and a zero-inflated fit beside glmmTMB's."""

import argparse
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import hglm
from benchmarks.measure import markdown
from benchmarks.workloads import WORKLOADS, formula, load

# λ of the fleets' means, the intercept of log φ, and λ of their log φ.
TRUTH = np.array([0.2, -0.7, 0.5])
GLMMTMB = """
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[2], stringsAsFactors = TRUE)
model <- as.formula(arguments[1])
seconds <- system.time(fit <- glmmTMB::glmmTMB(model, data, poisson, ziformula = ~ bm))
cat(seconds[["elapsed"]], sprintf("%.3f", logLik(fit)))
"""


def fleets(family: str, n_fleets: int, n_claims: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw fleets that differ in the mean and in the dispersion of their claims."""
    fleet = np.repeat(np.arange(n_fleets), n_claims)
    eta = rng.normal(0, TRUTH[0] ** 0.5, n_fleets)[fleet]
    phi = np.exp(rng.normal(TRUTH[1], TRUTH[2] ** 0.5, n_fleets))[fleet]
    y = rng.normal(eta, phi**0.5) if family == "gaussian" else rng.gamma(1 / phi, phi * np.exp(eta))
    return pd.DataFrame({"fleet": fleet, "y": y, "eta": eta, "phi": phi})


def recovery(family: str, n_claims: int, replicates: int, seed: int) -> list[str]:
    """Give the mean estimates, the coverage of each fleet's φ, and what the means gain."""
    rng = np.random.default_rng([seed, n_claims])
    found = []
    for _ in range(replicates):
        data = fleets(family, 200, n_claims, rng)
        settings = {"family": family, "random": "normal"}
        fit = hglm.fit("y ~ (1 | fleet)", data, dispersion="~ (1 | fleet)", **settings)
        plain = hglm.fit("y ~ (1 | fleet)", data, **settings)
        each = data[::n_claims]
        bounds = fit.random_effects["dispersion(fleet)"][["lower", "upper"]].to_numpy()
        own = each["phi"].to_numpy() / np.exp(TRUTH[1])
        misses = [
            np.mean((x.predict(each, which="linear") - each["eta"]) ** 2) for x in (fit, plain)
        ]
        estimates = fit.lambdas.iloc[0], fit.dispersion_params.item(), fit.lambdas.iloc[1]
        found.append(
            [*estimates, np.mean((bounds[:, 0] < own) & (own < bounds[:, 1])), np.divide(*misses)]
        )
    forms = "{:.3f}", "{:.3f}", "{:.3f}", "{:.1%}", "{:.2f}"
    return [family, str(n_claims), *map(str.format, forms, np.mean(found, axis=0))]


def speed(folder: Path | None) -> str:
    """Time the Belgian counts with extra zeros, best of three for hglm."""
    workload = WORKLOADS["belgian"]
    data = load(workload, folder)
    rows = []
    for name, method in (("hglm", "ML"), ("hglm default", "HL11")):
        times = []
        for _ in range(3):
            began = time.perf_counter()
            fit = hglm.fit(
                formula(workload), data, family="poisson", inflation="~ bm", method=method
            )
            times.append(time.perf_counter() - began)
        rows.append([name, f"{min(times):.2f}", f"{fit.llf:.3f}"])
    with tempfile.TemporaryDirectory() as scratch:
        data.to_csv(path := Path(scratch, "frame.csv"), index=False)
        command = ["Rscript", "-e", GLMMTMB, formula(workload), str(path)]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
    return markdown(
        ["Package", "Seconds", "Log-likelihood"], [*rows, ["glmmTMB", *done.stdout.split()]]
    )


def main() -> None:
    """Run a study."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=("recovery", "speed"))
    parser.add_argument("--seed", type=int, default=2027)
    parser.add_argument("--replicates", type=int, default=50)
    parser.add_argument("--data", type=Path, help="folder of the real data; without it, simulate")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.study == "speed":
        print(speed(options.data))
        return
    cases = [(family, n) for family in ("gaussian", "gamma") for n in (5, 20)]
    rows = [recovery(*case, options.replicates, options.seed) for case in cases]
    header = [
        "Family",
        "Claims a fleet",
        "λ",
        "log φ",
        "λ of log φ",
        "Coverage of φ",
        "Error of the means",
    ]
    print(markdown(header, rows))


if __name__ == "__main__":
    main()
