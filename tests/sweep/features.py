"""What a model can have. Each feature is one function, which changes a case.

Every case starts as ``y ~ f + h + x + (1 | g)``, where the factor f has four levels and h two. Its
rows also have the numbers z and age, the year t and the factor g2. Features are applied in the
order of this file. Those marked `after_response` come once the response is simulated.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import hglm

from .case import one_of
from .families import ALL, AMOUNTS, COUNTS, LINEAR, WITH_SCALE, heavy_tail


class Feature(NamedTuple):
    apply: Callable
    #: The families for which a user might ask for it.
    suits: set[str]
    odds: float
    #: What it changes. Two features that claim the same thing are not drawn together.
    claims: set[str]
    #: Other features that make no sense beside it. Pairs that hglm refuses belong in `limits`.
    excludes: set[str]
    after_response: bool
    #: About how many times as long it makes a fit. Slow models get fewer of the costly invariants.
    cost: float


FEATURES = {}


def feature(suits=ALL, odds=1.0, claims=(), excludes=(), after_response=False, cost=1, name=None):
    def register(apply):
        entry = Feature(apply, suits, odds, set(claims), set(excludes), after_response, cost)
        FEATURES[name or apply.__name__] = entry
        return apply

    return register


def option(name, keyword, value, **entry):
    """Register a feature that only gives one option."""
    feature(claims=[keyword], name=name, **entry)(
        lambda case, rng: case.options.update({keyword: value})
    )


def second_level_of_h(case):
    return (case.rows["h"] == "h001").to_numpy()


# The response.


@feature({"gaussian", "binomial", "gamma", "beta", "poisson", "ordinal"}, odds=1.5)
def link(case, rng):
    others = {"gaussian": ["log"], "gamma": ["inverse", "identity"], "poisson": ["sqrt"]}
    case.link = case.options["link"] = one_of(rng, *others.get(case.family, ["probit", "cloglog"]))


@feature(ALL - {"beta_binomial"}, odds=2.5)
def weights(case, rng):
    case.rows["w"] = rng.integers(1, 5, len(case.rows)).astype(float)
    case.options["weights"] = "w"


@feature(COUNTS | AMOUNTS | {"quasipoisson", "truncated_poisson", "tweedie", "gaussian"}, odds=4)
def exposure(case, rng):
    case.rows["e"] = rng.uniform(0.3, 2, len(case.rows))
    case.options["exposure"] = "e"


@feature(odds=2)
def offset(case, rng):
    case.rows["o"] = rng.normal(0, 0.2, len(case.rows))
    case.eta += case.column("o")
    if rng.random() < 0.5:
        case.options["offset"] = "o"
    else:
        case.fixed_terms.append("offset(o)")


@feature({"binomial"}, odds=12, excludes=["weights", "pearson"])
def binary(case, rng):
    """The family then simulates one trial a row."""


@feature({"tweedie"}, odds=3, cost=12)
def free_power(case, rng):
    """The family then leaves out `power=`."""


# Fixed terms.


@feature(odds=2)
def interaction(case, rng):
    terms = one_of(rng, ["f * h", "x"], ["f * x", "h"], ["f", "h * x"], ["f", "h", "x * z"])
    case.fixed_terms[:3] = terms
    case.eta += 0.1 * case.column("x") * second_level_of_h(case)


@feature()
def boolean(case, rng):
    case.rows["flag"] = rng.random(len(case.rows)) < 0.4
    case.fixed_terms.append("flag")
    case.eta += 0.2 * case.column("flag")


def add_curve_of_age(case, term):
    case.fixed_terms.append(term)
    case.eta += 0.7 * np.exp((18 - case.column("age")) / 12) - 0.15


@feature(odds=2, claims=["age"])
def smooth(case, rng):
    add_curve_of_age(case, one_of(rng, "s(age)", "s(age, k=8)"))


@feature(claims=["age"])
def smooth_by(case, rng):
    add_curve_of_age(case, one_of(rng, "s(age, by=h, k=8)", "s(age, by=z, k=8)"))


@feature(claims=["age"])
def shape(case, rng):
    add_curve_of_age(case, "s(age, shape='decreasing', k=10)")


@feature(claims=["age"])
def spline(case, rng):
    add_curve_of_age(case, one_of(rng, "bs(age, df=4)", "poly(age, 2)"))


@feature(claims=["age"])
def bands(case, rng):
    add_curve_of_age(case, one_of(rng, "cut(age, 4)", "cut(age, [25, 40, 55])"))


@feature(odds=1.5, claims=["age"], cost=2)
def curve(case, rng):
    options = one_of(rng, "", ", bands=10", ", bands=10, shape='decreasing'")
    add_curve_of_age(case, f"curve(age{options})")


@feature(odds=1.5, cost=2)
def pair(case, rng):
    case.fixed_terms.append(
        one_of(rng, "pair(z, h, bands=5)", "pair(z, f, bands=4)", "pair(h, g2)")
    )
    by_level = case.effects(rng, "g2", 0.3) if "g2" in case.fixed_terms[-1] else 0.0
    case.eta += (second_level_of_h(case) - 0.5) * (by_level + 0.4 * (case.column("z") > 3) - 0.2)


@feature(odds=0.6, cost=3)
def surface(case, rng):
    u, v = (rng.integers(count, size=len(case.rows)) for count in (12, 10))
    case.rows = case.rows.assign(u=u, v=v)
    case.fixed_terms.append("te(u, v, k=4)")
    case.eta += 0.3 * np.sin(u / 3) * np.cos(v / 4)


# Random terms.


@feature(odds=1.5, claims=["levels of g"])
def thin(case, rng):
    case.add_factor(rng, "g", len(case.data) // 4)


@feature(claims=["levels of g"])
def few_levels(case, rng):
    case.add_factor(rng, "g", 6)


@feature(odds=0.6, claims=["levels of g"], excludes=["crossed"], cost=12)
def iterative(case, rng):
    case.add_factor(rng, "g", 90)
    case.add_factor(rng, "g2", 75)
    crossed(case, rng)
    case.options["solver"] = "iterative"


@feature(odds=2, cost=2)
def slopes(case, rng):
    term = one_of(rng, "(1 + x | g)", "(1 + x | g)", "(1 + x || g)", "(1 + h | g)")
    covariate = second_level_of_h(case) if "h" in term else case.column("x")
    case.random_terms["g"] = term
    case.eta += case.effects(rng, "g", 0.2) * covariate


@feature(odds=1.5)
def nested(case, rng):
    case.add_factor(rng, "sub", 3)
    case.random_terms["g:sub"] = "(1 | g:sub)"
    case.eta += case.effects(rng, ["g", "sub"], 0.25)


@feature(odds=1.5)
def crossed(case, rng):
    case.random_terms["g2"] = "(1 | g2)"
    case.eta += case.effects(rng, "g2", 0.3)


@feature(ALL - LINEAR, odds=1.5)
def normal(case, rng):
    case.structures |= dict.fromkeys(case.random_terms, lambda rename: "normal")


@feature(
    odds=0.5,
    claims=["levels of g"],
    excludes=["slopes", "nested", "crossed", "normal", "lambda_formula", "held_lambda"],
)
def no_groups(case, rng):
    """With no other random term, this leaves a GLM."""
    del case.random_terms["g"]


def add_places(case, rng):
    """Add a term for 25 places near the points of a square grid, and give their coordinates."""
    codes = case.add_factor(rng, "place", 25)
    east, north = np.divmod(np.arange(25), 5) + rng.uniform(0, 0.5, (2, 25))
    case.random_terms["place"] = "(1 | place)"
    case.eta += (0.4 * np.sin(east) * np.cos(north / 1.5) + rng.normal(0, 0.1, 25))[codes]
    return pd.DataFrame({"east": east, "north": north}, [f"place{k:03d}" for k in range(25)])


@feature(odds=0.8, claims=["place"], cost=3)
def matern(case, rng):
    places = add_places(case, rng)
    case.structures["place"] = lambda rename: hglm.Matern(places.rename(index=rename))


@feature(odds=0.8, claims=["place"], cost=3)
def car(case, rng):
    grid = add_places(case, rng).index.to_numpy().reshape(5, 5)
    lines = [*grid, *grid.T]
    pairs = pd.DataFrame([line[k : k + 2] for line in lines for k in range(4)])
    case.structures["place"] = lambda rename: hglm.CAR(pairs.map(rename))


def add_years(case, rng, structure):
    path = rng.normal(0, 0.15, 14).cumsum()
    case.random_terms["t"] = "(1 | t)"
    case.structures["t"] = lambda rename: structure
    case.eta += (path - path.mean())[case.column("t") - 2005]


@feature(odds=0.8, claims=["t"], cost=2)
def ar1(case, rng):
    add_years(case, rng, hglm.AR1())


@feature(odds=0.8, claims=["t"], cost=2)
def walk(case, rng):
    add_years(case, rng, hglm.RandomWalk(one_of(rng, 1, 2)))


@feature(odds=0.6, claims=["t"], cost=2)
def series_within_groups(case, rng):
    years = rng.integers(6, size=len(case.rows))
    groups, labels = pd.factorize(case.rows["g2"])
    structure = one_of(rng, hglm.AR1(), hglm.RandomWalk())
    case.rows["t"] = 2005 + years
    case.random_terms["g2:t"] = "(1 | g2:t)"
    case.structures["g2:t"] = lambda rename: structure
    case.eta += rng.normal(0, 0.18, (len(labels), 6)).cumsum(axis=1)[groups, years]


# Dispersions.


@feature(WITH_SCALE | {"negative_binomial", "poisson", "binomial"}, claims=["formula for φ"])
def scale_formula(case, rng):
    case.options.setdefault("dispersion", {})["scale"] = one_of(rng, "~ h", "~ h + z")
    case.dispersion *= np.exp(0.5 * second_level_of_h(case))


@feature(
    WITH_SCALE - {"beta_prime"}, odds=0.5, claims=["formula for φ", "second predictor"], cost=4
)
def random_scale(case, rng):
    case.options.setdefault("dispersion", {})["scale"] = "~ (1 | g)"
    case.dispersion *= np.exp(case.effects(rng, "g", 0.4))


@feature(claims=["λ of g"])
def lambda_formula(case, rng):
    case.rows["odd"] = case.rows["g"].str[1:].astype(int) % 2.0
    case.options.setdefault("dispersion", {})["g"] = "~ odd"


@feature(odds=1.3, claims=["λ of g"])
def held_lambda(case, rng):
    held = np.diag([0.12, 0.04]) if case.has("slopes") else 0.15
    case.options.setdefault("fixed", {})["g"] = held


@feature({"gamma", "gaussian"}, odds=0.7, claims=["formula for φ"], excludes=["link", "heavy"])
def held_scale(case, rng):
    case.options.setdefault("fixed", {})["scale"] = 0.45


# Options of the fit.


@feature(odds=2)
def restrict(case, rng):
    held = 1.2 if case.link in ("log", "logit") else 0.2
    case.options["restrict"] = one_of(rng, {"f": {"f001": held}}, {"x": 0.95 * held})


option("ML", "method", "ML")
option("HL01", "method", "HL01", odds=0.5)
option("EQL", "method", "EQL", odds=0.5)
option("laplace", "integration", "laplace", odds=0.4)
option("corrected", "integration", "corrected", odds=0.8)
option("quadrature", "integration", "quadrature", odds=0.4)
option("pearson", "scale", "pearson", suits=COUNTS | AMOUNTS | {"tweedie", "gaussian", "binomial"})
option("satterthwaite", "ddf", "satterthwaite", odds=0.7)
option("kenward_roger", "ddf", "kenward-roger", suits={"gaussian"}, excludes=["link"])
option("marginal", "cov_type", "marginal", odds=0.5)
option("conditional", "cov_type", "conditional", odds=0.3)
option("averaged", "intervals", "averaged", odds=0.5)
option("plug_in", "intervals", "plug-in", odds=0.5)
option("rebalance", "rebalance", True, suits=ALL - LINEAR, odds=1.5)


@feature(odds=2, claims=["cov_type"])
def clusters(case, rng):
    """Each cluster is a level of g, or two of them."""
    case.rows["c"] = case.rows["g"].str[1:].astype(int) // 2
    case.options |= {"cov_type": "cluster", "clusters": one_of(rng, "g", "g", "c")}


@feature(odds=0.7)
def dask(case, rng):
    """An invariant then fits the rows again as partitions."""


# What needs the response.


@feature({"gamma", "tweedie", "inverse_gaussian"}, odds=3, after_response=True)
def heavy(case, rng):
    case.rows["y"] *= heavy_tail(rng, len(case.rows))


@feature(after_response=True)
def missing_level(case, rng):
    for name in ("f", "x", "z", "age", "g2"):
        case.rows[name] = case.rows[name].mask(rng.random(len(case.rows)) < 0.1)
    case.options["missing"] = "level"


def add_zeros(case, rng):
    """Set some responses to zero, and give a formula for the chance of that."""
    formula = one_of(rng, "~ 1", "~ h", "~ h + x", "~ h + (1 | g2)")
    log_odds = 0.6 * second_level_of_h(case) - 1
    if "g2" in formula:
        grouping = "g" if case.has("clusters") else "g2"
        formula = formula.replace("g2", grouping)
        log_odds += case.effects(rng, grouping, 0.5)
    case.rows["y"] *= rng.random(len(case.rows)) > expit(log_odds)
    return formula


@feature(COUNTS, odds=3, claims=["second predictor"], cost=4, after_response=True)
def inflation(case, rng):
    case.options["inflation"] = add_zeros(case, rng)


@feature(COUNTS | AMOUNTS, odds=2, claims=["second predictor"], cost=4, after_response=True)
def hurdle(case, rng):
    case.options["hurdle"] = add_zeros(case, rng)


@feature(COUNTS | AMOUNTS | {"tweedie", "quasipoisson", "binomial"}, odds=1.5, after_response=True)
def cap(case, rng):
    positive = case.data.query("y > 0")["y"]
    case.options["cap"] = float(np.ceil(positive.quantile(0.95)))
