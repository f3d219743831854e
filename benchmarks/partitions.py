"""Fit a portfolio in Parquet files on Dask: the time, the memory of all processes, the traffic."""

import argparse
import json
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from benchmarks.measure import markdown, records

FORMULA = "nclaims ~ log(age) + power + fuel + cover + (1 | postcode) + (1 | model)"
POSTCODES, MODELS, ROWS_A_FILE = 8_000, 300, 500_000
SETUPS = {"Local scheduler, 2 threads": 0, "Cluster, 1 worker": 1, "Cluster, 2 workers": 2}


def write(folder: Path, rows: int) -> None:
    """Write Poisson counts whose postcodes and models have gamma effects with λ = 0.1 and 0.05."""
    rng = np.random.default_rng(0)
    risks = rng.gamma(10, 0.1, POSTCODES), rng.gamma(20, 0.05, MODELS)
    shares = [rng.dirichlet(np.full(len(risk), 0.7)) for risk in risks]
    labels = np.array([f"{k:05}" for k in range(POSTCODES)])
    for k, lo in enumerate(range(0, rows, ROWS_A_FILE)):
        n = min(ROWS_A_FILE, rows - lo)
        postcode, model = (rng.choice(len(share), n, p=share) for share in shares)
        fuel, cover = rng.integers(0, 2, n), rng.integers(0, 5, n)
        age, power, years = rng.integers(18, 90, n), rng.normal(size=n), rng.uniform(0.1, 1, n)
        eta = -2 - 0.5 * np.log(age / 45) + 0.1 * power - 0.1 * fuel + 0.05 * cover
        table = {
            "nclaims": rng.poisson(years * np.exp(eta) * risks[0][postcode] * risks[1][model]),
            "years": years,
            "age": age,
            "power": power,
            "fuel": pd.Categorical.from_codes(fuel, ["diesel", "petrol"]),
            "cover": pd.Categorical.from_codes(cover, list("ABCDE")),
            "postcode": labels[postcode],
            "model": model,
        }
        pd.DataFrame(table).to_parquet(folder / f"part.{k}.parquet")


def watch_memory(peak: list[int]) -> None:
    """Keep the largest sum of the resident memory of this process and its children."""
    while True:
        with suppress(psutil.Error):
            family = [psutil.Process(), *psutil.Process().children(recursive=True)]
            peak[0] = max(peak[0], sum(process.memory_info().rss for process in family))
        time.sleep(0.05)


def run_case(folder: Path, workers: int) -> None:
    """Fit in this process. The traffic is that of the loopback interface, so keep it quiet."""
    import dask.dataframe as dd

    import hglm
    from hglm.partitioned import store

    peak, passes, run = [0], [], store._run
    threading.Thread(target=watch_memory, args=(peak,), daemon=True).start()

    def measured(*arguments: object) -> object:
        before, began = psutil.net_io_counters(pernic=True)["lo"].bytes_sent, time.perf_counter()
        outcomes = run(*arguments)
        sent = psutil.net_io_counters(pernic=True)["lo"].bytes_sent - before
        passes.append((sent, time.perf_counter() - began))
        return outcomes

    store._run = measured
    with ExitStack() as stack:
        if workers:
            from distributed import Client

            settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
            stack.enter_context(Client(n_workers=workers, **settings))
        began, data = time.perf_counter(), dd.read_parquet(folder)
        fit = hglm.fit(FORMULA, data, family="poisson", exposure="years", verbose=True)
        seconds = time.perf_counter() - began
    sent, times = np.transpose(passes)
    found = [f"{seconds:.0f}", f"{peak[0] / 2**30:.2f}", len(passes), f"{np.median(times):.2f}"]
    found += [f"{np.median(sent) / 1e6:.0f}" if workers else "", fit.converged]
    print(json.dumps({"row": [*found, *(f"{x:.4f}" for x in fit.lambdas)]}))


def main() -> None:
    """Run each setup in a fresh process, on the same files."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=50_000_000)
    parser.add_argument("--folder", type=Path, help="fit these files in this process")
    parser.add_argument("--workers", type=int, default=0, help="with --folder; 0 for no cluster")
    options = parser.parse_args()
    if options.folder:
        return run_case(options.folder, options.workers)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder), options.rows)
        for name, workers in SETUPS.items():
            command = [sys.executable, "-m", "benchmarks.partitions", "--folder", folder]
            (found,) = records([*command, "--workers", str(workers)], 7200, quiet=False)
            rows.append([name, *found["row"]])
    header = ["Setup", "Seconds", "Peak GiB", "Passes", "Seconds a pass", "MB sent a pass"]
    print(markdown([*header, "Converged", "λ postcode", "λ model"], rows))


if __name__ == "__main__":
    main()
