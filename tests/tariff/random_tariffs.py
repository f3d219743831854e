"""Small tariffs of every shape, drawn at random, with policies for them."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
from handmade import slope

from hglm.tariff import Tariff
from hglm.tariff.conditions import read_condition
from hglm.tariff.contents import Contents
from hglm.tariff.keys import Key, column
from hglm.tariff.limits import Limits
from hglm.tariff.peril import Peril
from hglm.tariff.table import RatingTable

LEVELS = {
    "Make": ["a", "A", "b\\", "it's", "é"],
    "zone": [1, 2, 30, -4],
    "urban": [False, True],
    "month": list(pd.to_datetime(["2024-01-01", "2024-02-01", "2024-03-01"])),
}
NUMBERS = ["Age", "power"]
CONDITIONS = ["urban", "Age > 1 or zone == 2", "Make in ['a', 'é'] and not urban", "power < Age"]
SHAPES = [
    *([name] for name in (*LEVELS, *NUMBERS)),
    ["Age"],
    ["Make", "zone"],
    ["Make", "Age"],
    ["power", "urban"],
    ["Age", "power"],
    ["Age", "zone", "power"],
]


def random_rows(rng, n):
    """Draw policies, with a few gaps. Some numbers are on a curve's points, and some beyond it."""
    rows = pd.DataFrame(
        {
            x: pd.Series(own).sample(n, replace=True, random_state=rng).to_numpy()
            for x, own in LEVELS.items()
        }
    )
    for name in NUMBERS:
        rows[name] = np.where(rng.random(n) < 0.5, rng.integers(-7, 9, n), rng.uniform(-7, 9, n))
    return rows.astype({"urban": "boolean"}).mask(rng.random(rows.shape) < 0.03)


def random_tariff(rng):
    perils = tuple(_peril(f"p{k}", rng) for k in range(rng.integers(1, 5)))
    return Tariff._of(Contents(perils, limits=_limits(rng, 15, 40)))


def _peril(name, rng):
    multiplicative = bool(rng.random() < 0.7)
    shapes = rng.choice(len(SHAPES), 4, replace=False)
    tables = [_table(SHAPES[k], multiplicative, rng) for k in shapes]
    per_unit = slope("power", 1.05, multiplicative)
    tables[0] = replace(tables[0], covariates=per_unit.covariates * int(rng.random() < 0.3))
    condition = read_condition(str(rng.choice(CONDITIONS))) if rng.random() < 0.7 else None
    return Peril(
        name,
        rng.uniform(5, 15),
        (*tables, per_unit),
        multiplicative,
        condition=condition,
        limits=_limits(rng, 8, 14),
    )


def _table(names, multiplicative, rng):
    unseen = rng.uniform(0.9, 1.1) if rng.random() < 0.5 and set(names) & set(LEVELS) else np.nan
    keys, layers = [], []
    for name in names:
        if name in LEVELS:
            keys.append(Key(column(name)))
            layers.append(LEVELS[name][: None if np.isnan(unseen) else -1])
        else:
            keys.append(Key(column(name), str(rng.choice(["level", "linear", "periodic"]))))
            layers.append(np.sort(rng.choice(np.arange(-5, 7, 0.5), rng.integers(2, 12), False)))
    index = pd.MultiIndex.from_tuples(product(*layers)) if len(names) > 1 else layers[0]
    values = pd.Series(rng.uniform(0.8, 1.25, len(index)), index)
    return RatingTable.of(":".join(names), keys, values, multiplicative, unseen=unseen)


def _limits(rng, low, high):
    return Limits(
        *(end if rng.random() < 0.5 else sign * np.inf for end, sign in [(low, -1), (high, 1)])
    )
