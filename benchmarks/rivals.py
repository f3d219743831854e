"""Time hglm beside glmm, GPBoost and, where R has them, glmmTMB and lme4."""

import argparse
import importlib.util
import json
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.measure import ROOT, markdown, records
from benchmarks.workloads import CORE, POWER, SETS, WORKLOADS, Workload, formula, load

# The default fit, and the model that the rivals fit: normal effects by Laplace ML.
DEFAULT, LAPLACE = OURS = ["hglm default", "hglm Laplace ML"]
RIVALS = ["glmm", "gpboost", "glmmTMB", "lme4"]
Results = dict[str, dict[str, dict[str, Any]]]


def installed(package: str) -> bool:
    """Tell whether a package can be run here."""
    if package in ("glmmTMB", "lme4"):
        check = ["Rscript", "-e", f"library({package})"]
        return (
            bool(shutil.which("Rscript"))
            and not subprocess.run(check, capture_output=True).returncode
        )
    return package in OURS or importlib.util.find_spec(package) is not None


def run(package: str, workload: Workload, path: Path, limit: float) -> dict[str, Any]:
    """Give a package's best run, or a note on why it has none."""
    if workload.family == "tweedie" and package in ("glmm", "gpboost", "lme4"):
        return {"note": "no such model"}
    if workload.slopes and package == "gpboost":  # Its slopes are independent of the intercepts.
        return {"note": "no such model"}
    if package in ("glmmTMB", "lme4"):
        script = str(ROOT / "benchmarks" / "packages.R")
        command = [
            "Rscript",
            script,
            package,
            formula(workload),
            workload.family,
            str(path),
            str(POWER),
        ]
    else:
        command = [sys.executable, "-m", "benchmarks.packages", package, workload.name, str(path)]
    runs = records(command, limit)
    if not runs or "failed" in runs[0]:
        return {"note": "failed"} if runs else {"note": f"over {limit:g}", "limit": limit}
    return min(runs, key=lambda r: r["seconds"]) | {"memory": runs[0]["memory"]}


class Speedup(NamedTuple):
    """A ratio of times. It is only a lower bound if it counts a time limit as a rival's time."""

    ratio: float
    lower_bound: bool

    def __str__(self) -> str:
        if self.lower_bound and np.isfinite(self.ratio):
            return f"over {np.floor(10 * self.ratio) / 10:.1f}"  # Rounding up would overstate it.
        return f"{self.ratio:.1f}"


def speedup(results: dict[str, dict[str, Any]], ours: str) -> Speedup:
    """Divide the fastest rival's time by ours. A rival out of time counts at the limit."""
    rivals = [result for name, result in results.items() if name in RIVALS]
    finished = [(r["seconds"], False) for r in rivals if "seconds" in r]
    stopped = [(r["limit"], True) for r in rivals if "limit" in r]
    seconds, lower_bound = min(finished + stopped, default=(np.nan, False))
    return Speedup(seconds / results[ours].get("seconds", np.nan), lower_bound)


def geometric_mean(speedups: list[Speedup]) -> Speedup:
    """Average ratios. One lower bound among them makes the mean a lower bound."""
    mean = np.exp(np.mean(np.log([one.ratio for one in speedups])))
    return Speedup(mean, any(one.lower_bound for one in speedups))


def report(results: Results) -> str:
    """Tabulate times, memory and log-likelihoods."""
    packages = [p for p in OURS + RIVALS if any(p in row for row in results.values())]
    ours = [p for p in OURS if all(p in row for row in results.values())]

    def table(title: str, show: Any, names: list[str]) -> list[list[str]]:
        cells = [[p, *(show(row.get(p, {}), row) for row in results.values())] for p in names]
        return [[title, *results], *cells]

    def gap(one: dict[str, Any], row: dict[str, Any]) -> str:
        best = np.nanmax([r.get("llf", np.nan) for p, r in row.items() if p != DEFAULT])
        return f"{best - one['llf']:.3f}" if "llf" in one else ""

    times = table(
        "Seconds", lambda r, _: r.get("note") or f"{r.get('seconds', np.nan):.3g}", packages
    )
    for p in ours:
        times.append([f"Fastest rival / {p}", *(str(speedup(row, p)) for row in results.values())])
    memory = table("Peak GiB", lambda r, _: f"{r['memory']:.2f}" if "memory" in r else "", packages)
    gaps = table("Below the best log-likelihood", gap, [p for p in packages if p != DEFAULT])
    values = (row.get(LAPLACE, {}).get("llf", np.nan) for row in results.values())
    gaps.append(["hglm's value", *(f"{value:.3f}" for value in values)])
    parts = [markdown(t[0], t[1:]) for t in (times, gaps, memory)]
    if ours and (core := [results[w.name] for w in CORE if w.name in results]):
        means = (f"{geometric_mean([speedup(row, p) for row in core])} for {p}" for p in ours)
        parts.insert(1, f"Geometric mean over {len(core)} core workloads: {', and '.join(means)}.")
    return "\n\n".join(parts)


def plot(results: Results, path: Path) -> None:
    """Draw each package's time on a log scale."""
    from matplotlib.figure import Figure

    ax = Figure(figsize=(7.5, 3.8), layout="constrained").subplots()
    for package, marker in zip(OURS + RIVALS, "o.s^Dv", strict=True):
        rows = [row.get(package, {}) for row in results.values()]
        times = [[r.get(key, np.nan) for r in rows] for key in ("seconds", "limit")]
        size = 9 if package == DEFAULT else 6
        (line,) = ax.plot(times[0], list(results), marker, label=package, markersize=size)
        ax.plot(times[1], list(results), marker, color=line.get_color(), fillstyle="none")
    ax.set(xscale="log", xlabel="Seconds from data frame to standard errors (hollow: out of time)")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.invert_yaxis()
    ax.grid(color="0.9")
    ax.figure.legend(loc="outside upper center", ncols=3, frameon=False)
    ax.figure.savefig(path, dpi=110)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="folder of the real data; without it, simulate")
    parser.add_argument("--limit", type=float, default=120, help="seconds for each package")
    parser.add_argument("--workloads", nargs="+", choices=[*SETS, *WORKLOADS], default=["standard"])
    parser.add_argument("--packages", nargs="+", choices=OURS + RIVALS, default=OURS + RIVALS)
    parser.add_argument("--json", type=Path, help="file of results, updated with this run's")
    parser.add_argument("--plot", type=Path, help="image file to write")
    options = parser.parse_args(arguments)
    results: Results = (
        json.loads(options.json.read_text()) if options.json and options.json.exists() else {}
    )
    packages = [package for package in options.packages if installed(package)]
    sets = (SETS.get(name) or [WORKLOADS[name]] for name in options.workloads)
    names = [workload.name for workloads in sets for workload in workloads]
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            load(WORKLOADS[name], options.data).to_csv(
                path := Path(folder, "frame.csv"), index=False
            )
            for package in packages:
                result = run(package, WORKLOADS[name], path, options.limit)
                results.setdefault(name, {})[package] = result
                print(name, package, result, file=sys.stderr, flush=True)
                if options.json:
                    options.json.write_text(json.dumps(results, indent=1))
    print(report(results))
    if options.plot:
        plot(results, options.plot)


if __name__ == "__main__":
    main()
