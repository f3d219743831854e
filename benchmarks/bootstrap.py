"""Time a parametric bootstrap beside as many fits by glmm, to responses drawn in the same way."""

import argparse
import time
import warnings
from pathlib import Path

import hglm
from benchmarks.measure import markdown, use_kernels
from benchmarks.packages import fit_glmm
from benchmarks.workloads import WORKLOADS, formula, load


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="folder of the real data; without it, simulate")
    parser.add_argument("--replicates", type=int, default=1_000)
    options = parser.parse_args()
    use_kernels()
    warnings.simplefilter("ignore")
    workload = WORKLOADS["grouseticks"]
    data = load(workload, options.data)
    fit = hglm.fit(formula(workload), data, family="poisson", random="normal", method="ML")
    responses = fit.simulate(options.replicates, seed=1)
    began = time.perf_counter()
    fit.bootstrap(options.replicates, seed=1)
    between = time.perf_counter()
    for _, y in responses.items():
        fit_glmm(workload, data.assign(y=y))
    seconds = between - began, time.perf_counter() - between
    print(markdown(["hglm", "glmm"], [[f"{x:.1f} s" for x in seconds]]))


if __name__ == "__main__":
    main()
