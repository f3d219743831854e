"""One model with its data. Features build it up, and invariants refit it."""

import warnings
import zlib
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import hglm

#: Rows that are simulated with the others but not fitted, for `update`.
N_LATER = 80


def stream(seed, name):
    """Random numbers for one purpose, so that a new feature or invariant disturbs no other."""
    return np.random.default_rng([seed, zlib.crc32(name.encode())])


def one_of(rng, *values):
    return values[rng.integers(len(values))]


@dataclass
class Case:
    seed: int
    family: str
    features: list[str]
    link: str
    #: All simulated rows; and for each its linear predictor, and what multiplies its variance.
    rows: pd.DataFrame
    eta: np.ndarray
    dispersion: np.ndarray
    #: The mean response where the linear predictor is zero, under the log link.
    base_mean: float
    response: str = "y"
    fixed_terms: list[str] = field(default_factory=list)
    random_terms: dict[str, str] = field(default_factory=dict)
    options: dict = field(default_factory=dict)
    #: By a term's label, a function from a renaming of its levels to its value in `random=`.
    structures: dict = field(default_factory=dict)

    def has(self, *names):
        """Whether any of these is the family, a feature, or the link as in "log_link"."""
        return not {self.family, f"{self.link}_link", *self.features}.isdisjoint(names)

    @property
    def data(self):
        return self.rows[:-N_LATER].copy()

    @property
    def later(self):
        return self.rows[-N_LATER:].copy()

    @property
    def formula(self):
        return self.formula_of([*self.fixed_terms, *self.random_terms.values()])

    def formula_of(self, terms):
        return f"{self.response} ~ {' + '.join(terms)}"

    def column(self, name):
        """Weights w, exposures e or trials m, which are one in a model without them."""
        return self.rows.get(name, pd.Series(1.0, self.rows.index)).to_numpy()

    @property
    def trials(self):
        """The keyword that gives new rows their trials, if the response has two columns."""
        return {"weights": "m"} if "m" in self.rows else {}

    def add_factor(self, rng, name, n_levels):
        """Add a column of labels such as "g007", and give their numbers."""
        codes = rng.integers(n_levels, size=len(self.rows))
        self.rows[name] = [f"{name}{code:03d}" for code in codes]
        return codes

    def effects(self, rng, columns, spread):
        """Give each row a normal effect, shared by the rows that agree in these columns."""
        codes = self.rows.groupby(columns).ngroup().to_numpy()
        return rng.normal(0, spread, codes.max() + 1)[codes]

    def keywords(self, rename=str):
        random = {label: make(rename) for label, make in self.structures.items()}
        return {"threads": 1, **self.options, **({"random": random} if random else {})}

    def fit(self, data=None, formula=None, **changes):
        """Give a fit, and the classes of its warnings."""
        data = self.data if data is None else data
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always")
            fit = hglm.fit(formula or self.formula, data, **self.keywords() | changes)
        return fit, {warning.category for warning in heard}

    def __str__(self):
        options = " ".join(str(self.options).split())
        features = ", ".join(self.features)
        return f"seed {self.seed} ({features}): {self.formula}; {options}; {len(self.data)} rows"
