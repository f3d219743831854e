"""The time and memory of read_table against pandas.read_csv, on 12 mixed columns.

Run `python -m benchmarks.reading [ROWS ...]`. Each reading has a process of its own.
"""

import argparse
import json
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.measure import markdown, peak_memory, records

FORMS: dict[str, dict[str, Any]] = {"plain": {}, "European": {"sep": ";", "decimal": ","}}
PART = 250_000


def policies(start: int, count: int) -> pd.DataFrame:
    """Make up ids, codes, words, dates, counts and amounts, some with gaps."""
    rng = np.random.default_rng(start)
    days = pd.date_range("2020", "2025").strftime("%Y-%m-%d")
    return pd.DataFrame(
        {
            "policy": [f"P{k:08}" for k in range(start, start + count)],
            "postcode": rng.choice([f"{k:05}" for k in range(1000, 96_000, 19)], count),
            "region": rng.choice(["North", "South East", "Zürich", "Coast"], count),
            "fuel": rng.choice(["Petrol", "Diesel", ""], count, p=[0.6, 0.39, 0.01]),
            "start": rng.choice(days, count),
            "urban": rng.random(count) < 0.4,
            "age": rng.integers(18, 90, count),
            "power": np.where(rng.random(count) < 0.02, np.nan, rng.integers(40, 250, count)),
            "years": rng.random(count).round(4),
            "value": rng.lognormal(10, 0.5, count).round(2),
            "claims": rng.poisson(0.1, count),
            "premium": rng.gamma(4, 120, count).round(2),
        }
    )


def write(path: Path, rows: int, form: str) -> None:
    """Write a file in parts, so that this process stays small."""
    for start in range(0, rows, PART):
        part = policies(start, min(PART, rows - start))
        part.to_csv(path, mode="a" if start else "w", header=not start, index=False, **FORMS[form])


def read(reader: str, path: str, form: str) -> None:
    """Time one reading. pandas is told the conventions, which read_table has to find."""
    from hglm import read_table

    before = peak_memory()
    clock = time.perf_counter()
    cpu = time.process_time()
    table = read_table(path) if reader == "hglm" else pd.read_csv(path, **FORMS[form])
    result = {
        "seconds": time.perf_counter() - clock,
        "cpu": time.process_time() - cpu,
        "memory": peak_memory() - before,
        "premium": table["premium"].sum(),
    }
    print(json.dumps(result))


def best(reader: str, path: Path, form: str, repeats: int) -> dict[str, float]:
    """Give the least of each measure over some runs."""
    command = [sys.executable, "-m", "benchmarks.reading", "--child", reader, str(path), form]
    runs = [records(command, limit=1200)[0] for _ in range(repeats)]
    return {key: min(run[key] for run in runs) for key in runs[0]}


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", type=int, default=[1_000_000, 10_000_000])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        read(*options.child)
        return
    lines = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "policies.csv")
        for rows in options.rows:
            for form in FORMS:
                write(path, rows, form)
                ours = best("hglm", path, form, options.repeats)
                theirs = best("pandas", path, form, options.repeats)
                assert np.isclose(ours["premium"], theirs["premium"])
                cells = [
                    f"{ours[key]:.2f} / {theirs[key]:.2f} = {ours[key] / theirs[key]:.1f}"
                    for key in ("seconds", "cpu", "memory")
                ]
                lines.append([f"{rows:,}", form, *cells])
    print(
        "Each cell is read_table / pandas.read_csv. Memory is the peak above that of the imports.\n"
    )
    print(markdown(["Rows", "CSV", "Seconds", "CPU seconds", "GiB"], lines))


if __name__ == "__main__":
    main()
