"""The models that are timed, on public data or on simulated data of the same shapes."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

POWER = 1.5


@dataclass(frozen=True)
class Workload:
    """A model with normal effects, fitted by Laplace ML.

    `factors` and `groups` map columns to their numbers of levels, which the simulation copies. A
    group "a:b" is nested in a. The `slopes` vary by the first `sloped` groups. With no `file`, the
    data are always simulated, from the `seed`.
    """

    name: str
    file: str | None
    family: str
    response: str
    rows: int
    factors: dict[str, int]
    numeric: tuple[str, ...]
    groups: dict[str, int]
    exposure: str | None = None
    slopes: tuple[str, ...] = ()
    sloped: int = 1
    seed: int = 0


_BELGIAN = Workload(
    "belgian",
    "belgian_mtpl",
    "poisson",
    "nclaims",
    163_212,
    {"coverage": 3, "sex": 2, "fuel": 2, "use": 2, "fleet": 2},
    ("ageph", "bm", "power", "agec"),
    {"postcode": 583},
    exposure="expo",
)
CORE = (
    _BELGIAN,
    Workload(
        "claims_long",
        "claims_long",
        "poisson",
        "numclaims",
        120_000,
        {"agecat": 6, "valuecat": 6},
        (),
        {"policyID": 40_000},
    ),
    Workload(
        "verbagg",
        "verbagg",
        "binomial",
        "y",
        7_584,
        {"Gender": 2, "btype": 3, "situ": 2},
        ("Anger",),
        {"id": 316, "item": 24},
    ),
    Workload(
        "insteval",
        "insteval",
        "gaussian",
        "y",
        73_421,
        {"service": 2},
        (),
        {"s": 2_972, "d": 1_128, "dept": 14},
    ),
    Workload(
        "french",
        "french_motor",
        "poisson",
        "nclaims",
        99_999,
        {"pol_coverage": 4, "pol_usage": 4, "vh_fuel": 3},
        ("pol_bonus", "drv_age1", "vh_age", "vh_value"),
        {"vh_make": 101, "vh_make:vh_model": 1_075, "dept": 96, "commune": 17_794},
    ),
)
STANDARD = (
    *CORE,
    replace(_BELGIAN, name="tweedie", family="tweedie", response="amount"),
    replace(_BELGIAN, name="slopes", slopes=("bm",)),
)
_CROSSED = Workload(
    "crossed", None, "gaussian", "y", 1_000_000, {}, ("x1", "x2", "x3"), {"a": 40_000, "b": 12_000}
)
CROSSED = (_CROSSED, replace(_CROSSED, name="crossed_counts", family="poisson"))
_ITEMS = Workload(
    "items",
    None,
    "gaussian",
    "y",
    60 * 32,
    {},
    ("a", "b", "ab"),
    {"subject": 60, "item": 32},
    slopes=("a", "b", "ab"),
    sloped=2,
)
SMALL = (
    Workload(
        "grouseticks",
        "grouseticks",
        "poisson",
        "TICKS",
        403,
        {"YEAR": 3},
        ("HEIGHT",),
        {"BROOD": 118, "INDEX": 403, "LOCATION": 63},
    ),
    Workload(
        "salamander",
        "salamander",
        "binomial",
        "Mate",
        360,
        {"Cross": 4},
        (),
        {"Female": 60, "Male": 60},
    ),
    Workload(
        "sleepstudy",
        "sleepstudy",
        "gaussian",
        "Reaction",
        180,
        {},
        ("Days",),
        {"Subject": 18},
        slopes=("Days",),
    ),
    *(replace(_ITEMS, name=f"items_{seed}", seed=seed) for seed in (1, 2, 3)),
)
SETS = {"standard": STANDARD, "crossed": CROSSED, "small": SMALL}
WORKLOADS = {w.name: w for workloads in SETS.values() for w in workloads}


def load(workload: Workload, folder: Path | None) -> pd.DataFrame:
    """Give the same plain frame to every package.

    It has the response y, factors as strings, standardised covariates, integer groups g0, g1, ...,
    and `log_exposure` for counts or `weight` for a Tweedie rate.
    """
    if workload.sloped > 1:
        raw = experiment(workload.seed)
    elif folder is None or workload.file is None:
        raw = simulate(workload)
    else:
        raw = pd.read_csv(next(folder.glob(workload.file + ".csv*")), low_memory=False).dropna()
    data = pd.DataFrame({"y": raw[workload.response].astype(float)})
    for name in workload.factors:
        data[name] = "L" + raw[name].astype(str)
    for name in workload.numeric:
        data[name] = (raw[name] - raw[name].mean()) / raw[name].std()
    for k, label in enumerate(workload.groups):
        data[f"g{k}"] = raw.groupby(label.split(":")).ngroup()
    if workload.family == "tweedie":
        data["y"] /= raw[workload.exposure]
        data["weight"] = raw[workload.exposure]
    elif workload.exposure:
        data["log_exposure"] = np.log(raw[workload.exposure])
    return data.reset_index(drop=True)


def formula(workload: Workload) -> str:
    """Write the formula for the frame of `load`; all packages that take one read it alike."""
    terms = [*workload.factors, *workload.numeric]
    if workload.exposure and workload.family != "tweedie":
        terms.append("offset(log_exposure)")
    for k in range(len(workload.groups)):
        slopes = workload.slopes if k < workload.sloped else ()
        terms.append(f"({' + '.join(['1', *slopes])} | g{k})")
    return "y ~ " + " + ".join(terms)


def simulate(workload: Workload, seed: int = 0) -> pd.DataFrame:
    """Draw data with a workload's rows, columns and levels; level sizes are unbalanced."""
    rng, n = np.random.default_rng(seed), workload.rows
    data = pd.DataFrame({name: rng.normal(size=n) for name in workload.numeric}, index=range(n))
    eta = 0.1 * data.to_numpy().sum(axis=1)
    for name, size in workload.factors.items():
        data[name] = codes = rng.integers(0, size, n)
        eta += rng.normal(0, 0.15, size)[codes]
    for k, (label, size) in enumerate(workload.groups.items()):
        shares = rng.lognormal(0, 1, size)
        codes = rng.permutation(np.r_[:size, rng.choice(size, n - size, p=shares / shares.sum())])
        *parent, name = label.split(":")
        data[name] = codes
        if parent:
            data[parent[0]] = codes % workload.groups[parent[0]]
        eta += rng.normal(0, 0.3, size)[codes]
        for slope in () if k else workload.slopes:
            eta += rng.normal(0, 0.1, size)[codes] * data[slope].to_numpy()
    exposure = 1.0
    if workload.exposure:
        exposure = data[workload.exposure] = rng.uniform(0.3, 1, n)
    if workload.family == "gaussian":
        response = eta + rng.normal(size=n)
    elif workload.family == "binomial":
        response = rng.binomial(1, expit(eta))
    else:
        response = rng.poisson(0.15 * exposure * np.exp(eta))
    data[workload.response] = (
        rng.gamma(response, 1500.0) if workload.family == "tweedie" else response
    )
    return data


def experiment(seed: int) -> pd.DataFrame:
    """Show 32 items to 60 subjects in a 2 × 2 design. The items' interaction has no variance."""
    rng = np.random.default_rng(seed)
    subject, item = np.indices((60, 32)).reshape(2, -1)
    a, b = np.array(np.divmod((subject + item) % 4, 2)) - 0.5
    columns = np.array([np.ones(len(a)), a, b, a * b])
    y = np.array([0, 0.3, 0.2, 0.1]) @ columns + rng.normal(size=len(a))
    correlations = 0.7 * np.eye(4) + 0.3
    for codes, deviations in ((subject, [0.6, 0.3, 0.3, 0.3]), (item, [0.4, 0.2, 0.2, 0.0])):
        effects = rng.multivariate_normal(np.zeros(4), correlations, codes.max() + 1) * deviations
        y += (effects[codes].T * columns).sum(axis=0)
    return pd.DataFrame({"y": y, "a": a, "b": b, "ab": a * b, "subject": subject, "item": item})
