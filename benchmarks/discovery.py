"""`discover` beside gradient boosting and our additive model, on held-out rows of real data."""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import xlogy

import hglm
from benchmarks import boosting
from benchmarks.measure import markdown, peak_memory
from benchmarks.portfolios import PORTFOLIOS, POWERS, read


class Task(NamedTuple):
    """Rows with a total y over a volume e, a mark `test`, and the candidate columns."""

    rows: Callable[[Path], pd.DataFrame]
    power: float | None


def _with_own_split(file: str, response: str, folder: Path) -> pd.DataFrame:
    rows = pd.read_csv(folder / f"{file}.csv.xz").rename(columns={response: "y", "years": "e"})
    return rows if "e" in rows else rows.assign(e=1.0)


def _with_random_split(name: str, response: str, folder: Path) -> pd.DataFrame:
    portfolio = PORTFOLIOS[name]
    rows = read(folder, portfolio, response)
    rows = rows.drop(
        columns=[portfolio.claims, portfolio.amount, portfolio.exposure, "clm"], errors="ignore"
    )
    codes = [name for name in ("postcode", "dept", "commune") if name in rows]
    rows = rows.astype(dict.fromkeys(codes, str))
    return rows.assign(test=np.random.default_rng(2028).random(len(rows)) < 0.25)


TASKS = {
    "french_mtpl2, frequency": Task(partial(_with_own_split, "french_mtpl2", "claims"), 1.0),
    "pricing_game, frequency": Task(partial(_with_own_split, "pricing_game", "claims"), 1.0),
    "lapses": Task(partial(_with_own_split, "lapses", "lapse"), None),
    "injury_claims, severity": Task(partial(_with_own_split, "injury_claims", "amount"), 2.0),
    **{
        f"{name}, {response}": Task(partial(_with_random_split, name, response), power)
        for response, power in POWERS.items()
        for name in PORTFOLIOS
    },
}


def _options(power: float | None) -> dict[str, Any]:
    if power is None:
        return {"family": "binomial", "threads": 1}
    family = {1.0: {"family": "poisson"}, 2.0: {"family": "gamma"}}
    own = family.get(power, {"family": "tweedie", "power": power})
    return own | {"exposure": "e", "threads": 1}


def by_discover(training: pd.DataFrame, new: pd.DataFrame, power: float | None) -> Any:
    """Find the model, with default settings."""
    fit = hglm.discover("y ~ .", training, **_options(power))
    return fit.predict(new) / new["e"]


def additive(training: pd.DataFrame, new: pd.DataFrame, power: float | None) -> Any:
    """Give each number a smooth, and each factor of over four levels a random effect."""
    terms = []
    for name, column in training.drop(columns=["y", "e"]).items():
        is_number = pd.api.types.is_numeric_dtype(column)
        long_form = f"s({name})" if is_number else f"(1 | {name})"
        terms.append(long_form if column.nunique() > 4 else name)
    fit = hglm.fit(f"y ~ {' + '.join(terms)}", training, **_options(power))
    return fit.predict(new) / new["e"]


def by_rival(rival: Any, training: pd.DataFrame, new: pd.DataFrame, power: float | None) -> Any:
    """Give a rival the rates, in units of their mean."""
    unit = 1.0 if power is None else training["y"].sum() / training["e"].sum()
    rates = (training["y"] / training["e"] / unit).to_numpy()
    x, new = (rows.drop(columns=["y", "e"]) for rows in (training, new))
    return unit * rival(x, rates, training["e"].to_numpy(float), new, power)


MODELS = {
    "discover": by_discover,
    "additive": additive,
    "LightGBM": partial(by_rival, boosting.lightgbm),
    "CatBoost": partial(by_rival, boosting.catboost),
    "EBM": partial(by_rival, boosting.ebm),
}


def deviances(rows: pd.DataFrame, rates: Any, power: float | None) -> Any:
    """Give 100 times each row's unit deviance, times its volume."""
    y, mu = (rows["y"] / rows["e"]).to_numpy(), np.asarray(rates, dtype=float)
    if power is None:
        half = -xlogy(y, mu) - xlogy(1 - y, 1 - mu)
    elif power == 1:
        half = xlogy(y, y / mu) - y + mu
    elif power == 2:
        half = y / mu - 1 - np.log(y / mu)
    else:
        a, b = 1 - power, 2 - power
        half = y**b / (a * b) - y * mu**a / a + mu**b / b
    return 200 * rows["e"].to_numpy() * half


def run(task: str, model: str, rows: pd.DataFrame, cache: Path | None) -> tuple[Any, float]:
    """Give the held-out rows' deviances and the CPU seconds, from the cache if it has them."""
    path = cache and cache / f"{task}, {model}.npz"
    if path and path.exists():
        with np.load(path) as saved:
            return saved["deviances"], float(saved["seconds"])
    training, new = (rows[rows["test"] == k].drop(columns="test") for k in (0, 1))
    began = time.process_time()
    rates = MODELS[model](training, new, TASKS[task].power)
    seconds = time.process_time() - began
    found = deviances(new, rates, TASKS[task].power)
    print(f"{task}, {model}: {found.mean():.3f} in {seconds:.1f} s", file=sys.stderr, flush=True)
    if path:
        np.savez(path, deviances=found, seconds=seconds)
    return found, seconds


def line(results: list[tuple[Any, float]]) -> list[str]:
    """Give the first model's deviance, and the others' differences from it in percent."""
    (first, seconds), *others = results
    root = np.sqrt(len(first))
    cells = [f"{first.mean():.5g} ± {first.std() / root:.2g} ({seconds:.0f})"]
    for own, seconds in others:
        excess = 100 * (own - first) / first.mean()
        cells.append(f"{excess.mean():+.2f} ± {excess.std() / root:.2f} ({seconds:.0f})")
    return cells


def wide(n_rows: int, n_columns: int) -> str:
    """Time a search among many columns, of which ten matter, and three pairs."""
    rng = np.random.default_rng(2028)
    rows = pd.DataFrame({f"x{k}": rng.integers(18, 80, n_rows) for k in range(n_columns)})
    for k in range(0, n_columns, 5):
        rows[f"x{k}"] = pd.Categorical.from_codes(rng.integers(8, size=n_rows), list("abcdefgh"))
        rows[f"x{k + 1}"] = rng.lognormal(size=n_rows)
    eta = sum(0.15 * np.sin(rows[f"x{k}"] / (5 + k)) for k in (2, 3, 4, 7, 8, 9))
    eta += sum(0.05 * rows[f"x{k}"].cat.codes + 0.1 * np.log(rows[f"x{k + 1}"]) for k in (0, 5))
    eta += 0.3 * (rows["x2"] < 30) * (rows["x0"] == "a") + 0.2 * (rows["x3"] > 60) * (
        rows["x1"] > 2
    )
    eta += 0.2 * (rows["x4"] < 40) * (rows["x7"] < 40)
    rows["y"] = rng.poisson(0.08 * np.exp(eta))
    began = time.perf_counter()
    fit = hglm.discover("y ~ .", rows, family="poisson")
    return f"{time.perf_counter() - began:.0f} s and {peak_memory():.1f} GiB: {fit.formula}"


def timed(folder: Path) -> str:
    """Time the French benchmark by the clock, on all cores."""
    rows = TASKS["french_mtpl2, frequency"].rows(folder).query("test == 0").drop(columns="test")
    began = time.perf_counter()
    fit = hglm.discover("y ~ .", rows, family="poisson", exposure="e")
    return f"{time.perf_counter() - began:.1f} s and {peak_memory():.1f} GiB: {fit.formula}"


def main() -> None:
    """Run one study."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=("rivals", "french", "wide"))
    parser.add_argument("--data", type=Path, help="the folder of the real data")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS), metavar="TASK")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--cache", type=Path, help="a folder that keeps each model's results")
    parser.add_argument("--rows", type=int, default=1_000_000, help="of the wide study")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.study != "rivals":
        print(wide(options.rows, 50) if options.study == "wide" else timed(options.data))
        return
    lines = []
    for task in options.tasks:
        rows = TASKS[task].rows(options.data)
        lines.append([task, *line([run(task, x, rows, options.cache) for x in options.models])])
    print(markdown(["Data", *options.models], lines))


if __name__ == "__main__":
    main()
