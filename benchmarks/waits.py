"""Time the fits that users wait for, each beside its rival or yardstick, in one run."""

import argparse
import subprocess
import sys
from pathlib import Path

from benchmarks.measure import ROOT

STANDARD_FIVE = ["belgian", "claims_long", "verbagg", "insteval", "french"]
PACKAGES = ["hglm default", "hglm Laplace ML", "glmm", "gpboost"]


def main() -> None:
    """Run each benchmark in a process of its own, and print its tables under a heading."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="folder of the real data")
    parser.add_argument("--limit", default="30", help="seconds for a package on a standard model")
    options = parser.parse_args()
    data = ["--data", str(options.data.resolve())]
    standard = ["--limit", options.limit, "--workloads", *STANDARD_FIVE, "--packages", *PACKAGES]
    parts = {
        "Against other packages": ["rivals", *data, *standard],
        "Wide models": ["wide", *data],
        "Corrected and large default fits": ["defaults", *data],
        "Starting up": ["startup"],
    }
    failed = []
    for title, (module, *arguments) in parts.items():
        print(f"\n## {title}\n", flush=True)
        command = [sys.executable, "-m", f"benchmarks.{module}", *arguments]
        if subprocess.run(command, cwd=ROOT).returncode:
            failed.append(module)
    if failed:
        sys.exit(f"These benchmarks failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
