"""Time one package on one workload, in a process of its own, from a frame to standard errors.

Usage: python -m benchmarks.packages PACKAGE WORKLOAD FRAME.csv. Each run prints a line of JSON.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.measure import peak_memory, use_kernels
from benchmarks.workloads import POWER, WORKLOADS, Workload, formula

# Runs stop after this many, or once they have taken this many seconds in all.
MOST_RUNS, ENOUGH = 15, 10.0


def fit_hglm(workload: Workload, data: pd.DataFrame, **options: str) -> float:
    """Fit with hglm."""
    import hglm

    use_kernels()
    tweedie = {"power": POWER, "weights": "weight"} if workload.family == "tweedie" else {}
    fit = hglm.fit(formula(workload), data, family=workload.family, **tweedie, **options)
    return fit.llf if fit.converged and fit.bse.notna().all() else np.nan


def fit_glmm(workload: Workload, data: pd.DataFrame) -> float:
    """Fit with glmm, without the extra tests that it computes by default."""
    import glmm

    options = {"reml": False, "satterthwaite": False, "anova_test": "Wald"}
    return glmm.fit(data, formula(workload), workload.family, **options).loglik


def fit_gpboost(workload: Workload, data: pd.DataFrame) -> float:
    """Fit with GPBoost, at its default settings."""
    import gpboost

    columns = data[[*workload.factors, *workload.numeric]]
    x = np.column_stack([np.ones(len(data)), pd.get_dummies(columns, drop_first=True, dtype=float)])
    options = {"likelihood": workload.family.replace("binomial", "bernoulli_logit")}
    groups = data[[f"g{k}" for k in range(len(workload.groups))]].to_numpy()
    model = gpboost.GPModel(group_data=groups, **options)
    offset = data["log_exposure"].to_numpy() if workload.exposure else None
    model.fit(y=data["y"].to_numpy(), X=x, offset=offset)
    model.get_coef(std_err=True)
    return -model.get_current_neg_log_likelihood()


PACKAGES: dict[str, Callable[[Workload, pd.DataFrame], float]] = {
    "hglm default": fit_hglm,
    "hglm Laplace ML": partial(fit_hglm, random="normal", method="ML"),
    "glmm": fit_glmm,
    "gpboost": fit_gpboost,
}


def main(package: str, name: str, path: str) -> None:
    """Print each run as it ends, so that a time limit loses only the unfinished one."""
    warnings.simplefilter("ignore")
    data, total = pd.read_csv(path), 0.0
    for _ in range(MOST_RUNS):
        began = time.perf_counter()
        llf = PACKAGES[package](WORKLOADS[name], data)
        seconds = time.perf_counter() - began
        print(json.dumps({"seconds": seconds, "llf": llf, "memory": peak_memory()}), flush=True)
        if (total := total + seconds) > ENOUGH:
            break


if __name__ == "__main__":
    main(*sys.argv[1:])
