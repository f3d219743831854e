"""Wide additive models with default settings, beside mgcv's bam."""

import argparse
import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
from sklearn.metrics import log_loss, mean_poisson_deviance

import hglm
from benchmarks.measure import markdown
from hglm.linalg import compiled
from hglm.solver.rows.block import RowBlock

MGCV = """
suppressMessages(library(mgcv))
paths <- commandArgs(TRUE)
rows <- read.csv(paths[1], stringsAsFactors = TRUE)
training <- rows[rows$test == 0, ]
seconds <- Inf
for (k in seq_len(%(repeats)d)) {
  seconds <- min(seconds, system.time(
    fit <- bam(%(formula)s, family = %(family)s, data = training, discrete = TRUE, nthreads = 2)
  )[["elapsed"]])
}
means <- predict(fit, rows[rows$test == 1, ], type = "response", discrete = FALSE)
writeLines(as.character(c(seconds, means)), paths[2])
"""


class Workload(NamedTuple):
    """A file of the data folder, and its model. A Poisson one has the exposure `years`."""

    name: str
    response: str
    family: str
    numbers: str
    factors: str
    repeats: int = 3

    @property
    def formula(self) -> str:
        """A smooth of ten knots for each number, and each factor as it is."""
        terms = [*(f"s({x}, k=10)" for x in self.numbers.split()), *self.factors.split()]
        return f"{self.response} ~ {' + '.join(terms)}"


WORKLOADS = (
    Workload(
        "lapses",
        "lapse",
        "binomial",
        "polholder_age policy_age policy_nbcontract prem_final prem_last prem_market prem_pure "
        "vehicl_age vehicl_agepurchase",
        "polholder_BMCevol polholder_diffdriver polholder_gender polholder_job policy_caruse "
        "prem_freqperyear vehicl_garage vehicl_powerkw vehicl_region",
    ),
    Workload(
        "pricing_game",
        "claims",
        "poisson",
        "Age Group1 Bonus Poldur Value Density",
        "Gender Type Category Occupation Adind Group2",
    ),
    Workload(
        "french_mtpl2",
        "claims",
        "poisson",
        "VehPower VehAge DrivAge BonusMalus Density",
        "Area VehBrand VehGas Region",
        repeats=2,
    ),
)


@contextmanager
def counted(*methods: str) -> Iterator[list[Any]]:
    """Watch the calls of some of the methods that pass over the rows."""
    with ExitStack() as stack:
        yield [
            stack.enter_context(
                mock.patch.object(RowBlock, x, autospec=True, side_effect=getattr(RowBlock, x))
            )
            for x in methods
        ]


def ours(workload: Workload, rows: pd.DataFrame) -> tuple[float, Any, str]:
    """Give the least seconds, the held-out means, and the passes with and without cross-tables."""
    training = rows[rows["test"] == 0]
    exposure = "years" if workload.family == "poisson" else None

    def run() -> hglm.HGLMResults:
        return hglm.fit(workload.formula, training, family=workload.family, exposure=exposure)

    with counted("cross_product", "expand", "curvature_gradient", "slope") as (*heavy, light):
        fit = run()
    seconds = []
    for _ in range(workload.repeats):
        began = time.perf_counter()
        run()
        seconds.append(time.perf_counter() - began)
    passes = f"{sum(x.call_count for x in heavy)} + {light.call_count}"
    return min(seconds), fit.predict(rows[rows["test"] == 1]), passes


def bam(workload: Workload, rows: pd.DataFrame) -> tuple[float, Any]:
    """Give the least seconds and the held-out means."""
    formula = workload.formula + (" + offset(log(years))" if workload.family == "poisson" else "")
    with tempfile.TemporaryDirectory() as scratch:
        script, table, out = (Path(scratch, name) for name in ("bam.R", "rows.csv", "out.txt"))
        script.write_text(MGCV % {**workload._asdict(), "formula": formula})
        rows.to_csv(table, index=False)
        subprocess.run(["Rscript", script, table, out], check=True)
        numbers = np.loadtxt(out)
    return numbers[0], numbers[1:]


def deviance(workload: Workload, rows: pd.DataFrame, means: Any) -> str:
    """Give 100 times the mean deviance of the held-out rows."""
    y = rows.loc[rows["test"] == 1, workload.response]
    if workload.family == "poisson":
        return f"{100 * mean_poisson_deviance(y, means):.3f}"
    return f"{200 * log_loss(y, means):.3f}"


def main() -> None:
    """Print a row for each workload."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of the portfolios")
    options = parser.parse_args()
    if not shutil.which("Rscript"):
        parser.error("this needs R, with mgcv")
    warnings.simplefilter("ignore")
    compiled.account.settle()  # As in a long session, so that no timed fit loads the kernels.
    lines = []
    for workload in WORKLOADS:
        rows = pd.read_csv(options.data / f"{workload.name}.csv.xz")
        seconds, means, passes = ours(workload, rows)
        rival_seconds, rival_means = bam(workload, rows)
        times = f"{seconds:.2f}", f"{rival_seconds:.2f}", f"{rival_seconds / seconds:.1f}"
        deviances = (deviance(workload, rows, x) for x in (means, rival_means))
        lines.append([workload.name, f"{(rows['test'] == 0).sum():,}", *times, passes, *deviances])
    header = ["Data", "Rows", "Seconds", "bam's", "Times as fast"]
    header += ["Passes with + without cross-tables", "Held-out deviance", "bam's"]
    print(markdown(header, lines))


if __name__ == "__main__":
    main()
