"""The families: how often each is drawn, its default link, and how to simulate its response."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from .case import one_of

COUNTS = {"poisson", "negative_binomial", "negative_binomial_1"}
AMOUNTS = {"gamma", "inverse_gaussian", "beta_prime"}
TRIALS = {"binomial", "quasibinomial", "beta_binomial"}
LINEAR = {"gaussian", "student_t"}
QUASI = {"quasipoisson", "quasibinomial"}
WITH_SCALE = AMOUNTS | LINEAR | QUASI | {"tweedie", "beta"}


class Family(NamedTuple):
    link: str
    odds: float
    #: From the case, random numbers and each row's mean, to its response for a unit of exposure.
    simulate: Callable
    base_means: tuple[float, ...]


FAMILIES = {}


def family(link, odds=1, base_means=(5.0, 1000.0)):
    def register(simulate):
        FAMILIES[simulate.__name__] = Family(link, odds, simulate, base_means)
        return simulate

    return register


def count_family(odds=1):
    return family("log", odds, base_means=(0.3, 1.0, 3.0))


def volume(case):
    return case.column("w") * case.column("e")


def precision(case):
    return volume(case) / case.dispersion


def heavy_tail(rng, size):
    """Inverse gamma factors with a mean of one."""
    return 2 / rng.gamma(3, size=size)


@family("identity", odds=4)
def gaussian(case, rng, mean):
    spread = 0.1 * case.base_mean if case.link == "log" else 0.7
    return rng.normal(mean, spread / np.sqrt(precision(case)))


@family("identity")
def student_t(case, rng, mean):
    return mean + 0.7 * rng.standard_t(4, len(mean)) / np.sqrt(precision(case))


@count_family(odds=5)
def poisson(case, rng, mean):
    return rng.poisson(mean * volume(case)) / volume(case)


@count_family(odds=2)
def negative_binomial(case, rng, mean):
    shape = 2 * case.column("w") / case.dispersion
    return poisson(case, rng, rng.gamma(shape, mean / shape))


@count_family()
def negative_binomial_1(case, rng, mean):
    shape = 1.5 * mean * precision(case)
    return poisson(case, rng, rng.gamma(shape, mean / shape))


@count_family(odds=2)
def quasipoisson(case, rng, mean):
    return negative_binomial_1(case, rng, mean)


@count_family()
def truncated_poisson(case, rng, mean):
    counts = stats.poisson(mean * volume(case))
    return counts.ppf(rng.uniform(counts.pmf(0), 1)) / volume(case)


@family("log", odds=5)
def gamma(case, rng, mean):
    shape = 2.5 * precision(case)
    return rng.gamma(shape, mean / shape)


@family("log")
def inverse_gaussian(case, rng, mean):
    return rng.wald(mean, 4 * case.base_mean * precision(case))


@family("log")
def beta_prime(case, rng, mean):
    return gamma(case, rng, mean) * heavy_tail(rng, len(mean))


@family("log", odds=4)
def tweedie(case, rng, mean):
    """A Poisson number of exponential claims, which has a power of 1.5."""
    if not case.has("free_power"):
        case.options["power"] = 1.5
    expected_claims = one_of(rng, 0.3, 1.5) * np.sqrt(mean / case.base_mean) * precision(case)
    return rng.gamma(rng.poisson(expected_claims), mean / expected_claims)


@family("logit")
def beta(case, rng, mean):
    size = 12 * precision(case)
    return rng.beta(mean * size, (1 - mean) * size).clip(1e-4, 1 - 1e-4)


@family("logit", odds=3)
def binomial(case, rng, mean):
    """Shares of w trials; or successes in m trials; or zeros and ones."""
    if case.has("weights"):
        return rng.binomial(case.column("w").astype(int), mean) / case.column("w")
    if case.has("binary"):
        return rng.binomial(1, mean)
    case.rows["m"] = rng.integers(3, 12, len(mean))
    case.response = "cbind(y, m - y)"
    return rng.binomial(case.rows["m"], mean)


@family("logit")
def beta_binomial(case, rng, mean):
    return binomial(case, rng, rng.beta(9 * mean, 9 * (1 - mean)))


@family("logit")
def quasibinomial(case, rng, mean):
    return beta_binomial(case, rng, mean)


@family("logit", odds=2.5)
def ordinal(case, rng, mean):
    """Scores with a gap among them, from a latent variable whose errors suit the link."""
    errors = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}[case.link]
    unseen = errors.ppf(mean) + errors.rvs(size=len(mean), random_state=rng)
    cuts = np.quantile(unseen, one_of(rng, [0.3, 0.8], [0.1, 0.4, 0.6, 0.9]))
    return np.array([1, 2, 4, 5, 6])[np.searchsorted(cuts, unseen)]


ALL = set(FAMILIES)
