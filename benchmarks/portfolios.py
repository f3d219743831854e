"""Real portfolios: placebo tests, planted effects, and held-out deviance beside other methods."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import hglm
from benchmarks.measure import markdown
from hglm.families import make_family

POWERS = {"frequency": 1.0, "severity": 2.0, "pure premium": 1.6}
FAMILIES = {"frequency": "poisson", "severity": "gamma", "pure premium": "tweedie"}
FOLDS = 4
# A placebo level has this many claims on average.
CLAIMS_A_LEVEL = 30
# The ridge's candidates for λ, the variance of a level's effect.
RIDGE_VARIANCES = np.append(1e-5, np.geomspace(2e-3, 0.5, 6))


@dataclass(frozen=True)
class Portfolio:
    """A file, the names of its columns, and the terms of its models."""

    file: str
    claims: str
    amount: str
    exposure: str | None
    fixed: str
    groups: tuple[str, ...]


PORTFOLIOS = {
    "Belgian": Portfolio(
        "belgian_mtpl", "nclaims", "amount", "expo", "coverage + fuel + bm + ageph", ("postcode",)
    ),
    "French": Portfolio(
        "french_motor",
        "nclaims",
        "amount",
        None,
        "pol_coverage + vh_fuel + pol_bonus + drv_age1 + vh_age",
        ("vh_make", "dept", "commune"),
    ),
    "Australian": Portfolio(
        "australian_car",
        "numclaims",
        "claimcst0",
        "exposure",
        "C(agecat) + gender + veh_age",
        ("veh_body", "area"),
    ),
    "Swedish": Portfolio(
        "swedish_motorcycle",
        "antskad",
        "skadkost",
        "duration",
        "agarald + fordald + kon",
        ("zon", "mcklass", "bonuskl"),
    ),
}


def read(folder: Path, portfolio: Portfolio, response: str) -> pd.DataFrame:
    """Give the rows of one response, with its total as y and its volume as e."""
    rows = pd.read_csv(folder / f"{portfolio.file}.csv.gz", low_memory=False).dropna()
    years = rows[portfolio.exposure] if portfolio.exposure else 1.0
    rows = rows.assign(
        y=rows[portfolio.claims if response == "frequency" else portfolio.amount],
        e=rows[portfolio.claims] if response == "severity" else years,
    )
    return rows[rows["e"] > 0].reset_index(drop=True)


def fit(formula: str, rows: pd.DataFrame, response: str, **options: Any) -> hglm.HGLMResults:
    """Fit with default settings, but for the Tweedie power that all rivals must share."""
    power = POWERS[response] if response == "pure premium" else None
    family = FAMILIES[response]
    return hglm.fit(formula, rows, family=family, power=power, exposure="e", threads=1, **options)


def ridge_rates(
    portfolio: Portfolio, response: str, training: pd.DataFrame, held_out: pd.DataFrame
) -> np.ndarray:
    """Predict by glum, with one cross-validated penalty on the levels and none on the rest."""
    from formulaic import model_matrix
    from glum import GeneralizedLinearRegressorCV, TweedieDistribution
    from sklearn.model_selection import KFold

    fixed = model_matrix(portfolio.fixed, training)
    levels = {name: training[name].unique() for name in portfolio.groups}

    def columns(rows: pd.DataFrame) -> pd.DataFrame:
        table = pd.DataFrame(fixed.model_spec.get_model_matrix(rows)).drop(columns="Intercept")
        table = (table - fixed.mean()[table.columns]) / fixed.std()[table.columns]
        for name, known in levels.items():
            # An unseen level takes an extra category, whose coefficient the penalty keeps at zero.
            codes = pd.Index(known).get_indexer(rows[name]) + 1
            table[name] = pd.Categorical.from_codes(codes, range(len(known) + 1))
        return table

    n_levels = sum(len(known) + 1 for known in levels.values())
    scale = fit(f"y ~ {portfolio.fixed}", training, response).pearson_scale
    model = GeneralizedLinearRegressorCV(
        family=TweedieDistribution(POWERS[response]),
        link="log",
        l1_ratio=0,
        alphas=scale / (RIDGE_VARIANCES * training["e"].sum()),
        P2=np.r_[np.zeros(fixed.shape[1] - 1), np.ones(n_levels)],
        cv=KFold(3, shuffle=True, random_state=0),  # The Belgian rows are sorted by postcode.
        solver="lbfgs" if n_levels > 1_000 else "irls-ls",
        gradient_tol=1e-5,
        max_iter=200,
    )
    model.fit(columns(training), training["y"] / training["e"], sample_weight=training["e"])
    return np.asarray(model.predict(columns(held_out)))


def held_out_row(folder: Path, seed: int, ridge: bool, case: tuple[str, str]) -> list[str]:
    """Give the plain GLM's held-out deviance, and each other method's change from it."""
    name, response = case
    portfolio = PORTFOLIOS[name]
    rows = read(folder, portfolio, response)
    plain = f"y ~ {portfolio.fixed}"
    mixed = plain + "".join(f" + (1 | {group})" for group in portfolio.groups)
    power = POWERS[response]
    models = {
        "plain": lambda old: fit(plain, old, response),
        "default": lambda old: fit(mixed, old, response),
        "likelihood": lambda old: fit(mixed, old, response, scale="likelihood"),
        "credibility": lambda old: hglm.credibility.glm(mixed, old, power=power, exposure="e"),
    }
    folds = np.random.default_rng(seed).integers(FOLDS, size=len(rows))
    rates = pd.DataFrame(np.nan, rows.index, [*models, "ridge"])
    for fold in range(FOLDS):
        old, new = rows[folds != fold], rows[folds == fold]
        for method, model in models.items():
            rates.loc[new.index, method] = model(old).predict(new, exposure=1)
        if ridge:
            rates.loc[new.index, "ridge"] = ridge_rates(portfolio, response, old, new)
    family = make_family(FAMILIES[response], power=power if 1 < power < 2 else None)
    y, volume = (rows["y"] / rows["e"]).to_numpy(), rows["e"] / rows["e"].sum()
    by_row = rates.dropna(axis=1).apply(lambda rate: volume * family.deviance(y, rate.to_numpy()))
    deviance = by_row.sum()
    changes = (deviance / deviance["plain"] - 1).reindex(rates.columns[1:])
    best = deviance.drop(["default", "likelihood"]).idxmin()
    gaps = (by_row["default"] - by_row[best]) / deviance[best]
    behind = f"{gaps.sum():+.2%} ± {gaps.std() * len(gaps) ** 0.5:.2%}"
    return [name, response, f"{deviance['plain']:.5g}", *(f"{x:+.2%}" for x in changes), behind]


def placebo_row(folder: Path, seed: int, deals: int, case: tuple[str, str]) -> list[str]:
    """Count the 5% tests that find an effect in levels dealt at random."""
    name, response = case
    portfolio = PORTFOLIOS[name]
    rows = read(folder, portfolio, response)
    n_levels = int(rows[portfolio.claims].sum()) // CLAIMS_A_LEVEL
    plain, counts = f"y ~ {portfolio.fixed}", []
    for scale in ("auto", "likelihood", "pearson"):
        rng = np.random.default_rng(seed)
        smaller, rejected = fit(plain, rows, response, scale=scale), 0
        for _ in range(deals):
            dealt = rows.assign(level=rng.integers(n_levels, size=len(rows)))
            larger = fit(plain + " + (1 | level)", dealt, response, scale=scale)
            rejected += hglm.compare.likelihood_ratio(smaller, larger).pvalue < 0.05
        counts.append(f"{rejected} of {deals}")
    return counts


def planted_row(folder: Path, seed: int, deals: int, case: tuple[str, float]) -> list[str]:
    """Give the mean λ, and the error of log relativities, for effects planted on real claims."""
    name, variance = case
    portfolio = PORTFOLIOS[name]
    rows = read(folder, portfolio, "severity").query("e == 1")
    n_levels, rng = len(rows) // CLAIMS_A_LEVEL, np.random.default_rng(seed)
    found = []
    for _ in range(deals):
        level = rng.integers(n_levels, size=len(rows))
        effects = np.log(rng.gamma(1 / variance + 1, variance, n_levels))  # Of 1 / u.
        data = rows.assign(level=level, y=rows["y"] * np.exp(-effects[level]))
        fit_level = partial(fit, "y ~ (1 | level)", data, "severity")
        pearson = fit("y ~ 1", data, "severity").pearson_scale
        fits = [
            fit_level(),
            fit_level(fixed={"scale": pearson}),
            fit_level(scale="likelihood"),
            hglm.fit("y ~ (1 | level)", data, family="beta_prime", threads=1),
        ]
        every = {"level": np.arange(n_levels), "e": 1.0}
        found.append(
            [(x.lambdas["level"], (np.log(x.predict(every)) + effects).std()) for x in fits]
        )
    cells = [f"{mean:.3f}, {error:.2f}" for mean, error in np.mean(found, axis=0)]
    return [name, f"{variance:g}", *cells]


def quietly(study: Any, case: Any) -> Any:
    """Run one case. Switching to moments is expected here, and its warning would bury the table."""
    warnings.simplefilter("ignore")
    return study(case)


def main() -> None:
    """Run the studies."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the four portfolios' .csv.gz files")
    parser.add_argument("--seed", type=int, default=2027)
    parser.add_argument("--deals", type=int, default=20, help="random deals for each case")
    parser.add_argument("--studies", nargs="+", default=["held-out", "placebo", "planted"])
    parser.add_argument("--no-ridge", action="store_true", help="leave out glum, which is slow")
    options = parser.parse_args()
    cases = list(product(PORTFOLIOS, POWERS))
    shared = options.data, options.seed
    with ProcessPoolExecutor() as pool:

        def run(study: Any, each: Any) -> list[list[str]]:
            return list(pool.map(partial(quietly, study), each))

        if "held-out" in options.studies:
            header = ["Portfolio", "Response", "Plain GLM", "Default", "Likelihood"]
            header += ["credibility.glm", "Ridge", "Default against the best"]
            rows = run(partial(held_out_row, *shared, not options.no_ridge), cases)
            print(markdown(header, rows), end="\n\n", flush=True)
        if "placebo" in options.studies:
            counts = run(partial(placebo_row, *shared, options.deals), cases)
            rows = [[*case, *found] for case, found in zip(cases, counts, strict=True)]
            header = ["Portfolio", "Response", "Default", "Likelihood", "Pearson"]
            print(markdown(header, rows), end="\n\n", flush=True)
        if "planted" in options.studies:
            planted = list(product(["Belgian", "French", "Australian"], [0.04, 0.15]))
            header = ["Claims", "λ", "Default", "φ held at Pearson's", "Likelihood", "Beta prime"]
            print(markdown(header, run(partial(planted_row, *shared, options.deals), planted)))


if __name__ == "__main__":
    main()
