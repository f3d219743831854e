"""Time whole scripts in fresh processes, beside one that only imports pandas and formulaic."""

import os
import subprocess
import sys
import tempfile
import time

from benchmarks.measure import ROOT, markdown

RUNS = 3
IMPORTS = "import pandas, formulaic"
README_FIT = """
import hglm
policies = hglm.datasets.simulate_motor({rows}, seed=1)
formula = "nclaims ~ fuel + s(age) + (1 | make/model) + (1 | postcode)"
fit = hglm.fit(formula, policies, family="poisson", exposure="years")
"""
SCRIPTS = {
    "import pandas and formulaic": IMPORTS,
    "import hglm": "import hglm",
    "the README's fit, on 50,000 rows": README_FIT.format(rows=50_000),
    "the same, and its summary": README_FIT.format(rows=50_000) + "print(fit.summary())",
    "the same fit on 500,000 rows": README_FIT.format(rows=500_000),
}
# Compiles the loops that these scripts could use.
FILL_CACHE = "from benchmarks.measure import use_kernels; use_kernels()" + README_FIT.format(
    rows=50_000
)


def seconds(script: str, cache: str) -> float:
    """Time a process from its start to its end, with numba's cache in the folder `cache`."""
    # An installed package has its bytecode already.
    env = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": ""}
    began = time.perf_counter()
    subprocess.run(
        [sys.executable, "-c", script], cwd=ROOT, env=env, stdout=subprocess.DEVNULL, check=True
    )
    return time.perf_counter() - began


def first_time(script: str) -> float:
    """Time a script that finds no compiled code."""
    with tempfile.TemporaryDirectory() as cache:
        return seconds(script, cache)


def main() -> None:
    """Print the seconds of each script, and their ratios to those of the imports."""
    with tempfile.TemporaryDirectory() as cache:
        seconds(FILL_CACHE, cache)
        rounds = [[seconds(script, cache) for script in SCRIPTS.values()] for _ in range(RUNS)]
    later = [min(times) for times in zip(*rounds, strict=True)]
    first = [first_time(script) for script in SCRIPTS.values()]
    rows = [
        [title, f"{warm:.2f}", f"{warm / later[0]:.1f}", f"{cold:.2f}", f"{cold / later[0]:.1f}"]
        for title, warm, cold in zip(SCRIPTS, later, first, strict=True)
    ]
    print(markdown(["Script", "Seconds", "Ratio", "Seconds the first time ever", "Ratio"], rows))


if __name__ == "__main__":
    main()
