"""The refusals that are meant, as in docs/limitations.md. Any other refusal is a failure."""

from collections.abc import Collection
from typing import NamedTuple

from .families import ALL, TRIALS

SECOND_PREDICTOR = {"inflation", "hurdle", "random_scale"}
STRUCTURES = {"ar1", "walk", "series_within_groups", "matern", "car"}
SMOOTHS = {"smooth", "smooth_by", "shape", "surface", "curve", "pair"}
NEGATIVE_BINOMIALS = {"negative_binomial", "negative_binomial_1"}
COUNTS = {"poisson", *NEGATIVE_BINOMIALS}
NOT_EXPONENTIAL = {"beta", "beta_prime", "beta_binomial", "student_t", "negative_binomial_1"}
CONJUGATE = {"gaussian", "poisson", "gamma", "tweedie"}
OTHER_LINKS = {"logit_link", "probit_link", "cloglog_link", "inverse_link", "sqrt_link"}


class Limit(NamedTuple):
    #: Words of the error's message.
    words: str
    #: A case may get that error if it has one of each of these collections.
    conditions: tuple[Collection[str], ...]

    def applies_to(self, case):
        return all(case.has(*names) for names in self.conditions)


def limit(words, *conditions):
    return Limit(words, conditions)


def with_second_predictor(words, *conditions):
    """A formula for the α of a negative binomial is a second predictor too."""
    return [
        limit(words, SECOND_PREDICTOR, *conditions),
        limit(words, {"scale_formula"}, NEGATIVE_BINOMIALS, *conditions),
    ]


OF_FITS = [
    limit("takes no scale='pearson'", {"pearson"}, NEGATIVE_BINOMIALS | {"beta_prime"}),
    *with_second_predictor("scale='pearson' cannot be combined", {"pearson"}),
    limit("cannot be Pearson's estimate too", {"pearson"}, {"held_scale"}),
    limit("EQL uses no likelihood", {"EQL"}, {"corrected", "quadrature", "free_power"}),
    limit(
        "EQL uses no likelihood",
        {"EQL"},
        NOT_EXPONENTIAL | {"negative_binomial", "truncated_poisson"},
    ),
    *with_second_predictor("by HL11 or ML", {"HL01", "EQL", "quadrature"}),
    limit(
        "Quadrature", {"quadrature"}, STRUCTURES | {"slopes", "no_groups", "crossed", "iterative"}
    ),
    limit(
        "Kenward and Roger's method is for",
        {"kenward_roger"},
        STRUCTURES | SMOOTHS | {"scale_formula", "random_scale", "lambda_formula"},
    ),
    limit("needs a fit by REML", {"kenward_roger"}, {"ML"}),
    limit("takes neither rebalance= nor method='EQL'", {"ordinal"}, {"rebalance", "EQL"}),
    limit("is not nested in the clusters", {"clusters"}, STRUCTURES | {"crossed", "iterative"}),
    limit("is for the model's own standard", {"clusters"}, {"satterthwaite", "kenward_roger"}),
    limit("not for a binomial", {"cap"}, {"binomial"}),
    limit("always 1", {"scale_formula"}, {"poisson", "binomial"}),
    limit("needs one effect a level", {"lambda_formula"}, {"slopes"}),
    limit("one formula beside its mean's", {"inflation", "hurdle"}, {"scale_formula"}),
    limit("with the log link", {"inflation", "hurdle"}, {"link"}),
    limit("take neither weights= nor cap=", {"truncated_poisson"}, {"weights"}),
    limit("take neither weights= nor cap=", COUNTS, {"hurdle"}, {"weights", "cap"}),
    limit("no factor to rebalance by", {"truncated_poisson"}, {"rebalance"}),
    limit("no factor to rebalance by", COUNTS, {"hurdle"}, {"rebalance"}),
]

OF_METHODS = [
    limit("so it needs the rows in memory", {"dask"}, {"corrected"}),
    limit("the log or the identity link", OTHER_LINKS),
    limit("is no product of relativities", {"truncated_poisson", "inflation", "hurdle"}),
    limit("is not that of one curve", {"truncated_poisson", "inflation", "hurdle"}),
    limit("which are no product of relativities", {"ordinal"}),
    limit("An ordinal response has no total", {"ordinal"}),
    limit("fit the share of every category", {"ordinal"}),
    limit("repeat the rows in place of weighting", {"ordinal"}, {"weights"}),
    limit("has no prediction intervals", {"cap"}),
    limit("the mean over the effects does not exist", {"inverse_link"}),
    limit("has no variance on the scale of η", {"sqrt_link", "inverse_link"}),
    limit("Some simulated means are outside", {"identity_link"}, ALL - {"gaussian", "student_t"}),
    limit("drift rather than vary", {"ar1", "car", "matern"}, {"ML", "HL01", "EQL", "laplace"}),
    limit("one new time for each group", {"series_within_groups"}),
    limit("quasibinomial family has no distribution", {"quasibinomial"}),
    limit("quasibinomial family has no distribution", {"binomial"}, {"pearson"}),
    limit("no distribution function", {"quasipoisson"}),
    limit("no distribution function", {"poisson"}, {"pearson"}),
    limit("gives no zeros", ALL - COUNTS - TRIALS - {"tweedie", "quasipoisson"}),
    limit("update needs random terms", STRUCTURES | {"lambda_formula", "no_groups"}),
    *with_second_predictor("update takes no model with a second predictor"),
    limit(
        "Without its data rows, a model can be updated only", ALL - CONJUGATE | {"normal", "link"}
    ),
    *with_second_predictor("a row has no one leverage"),
    limit(
        "Shares of the variance need", SECOND_PREDICTOR | NOT_EXPONENTIAL | {"truncated_poisson"}
    ),
    limit("Shares of the variance need", {"scale_formula"}, {"negative_binomial"}),
    limit("needs a plain Poisson", ALL - {"poisson", "quasipoisson"} | SECOND_PREDICTOR | {"link"}),
    limit("so it has no z", ALL - CONJUGATE | {"normal", "link", "slopes"} | SECOND_PREDICTOR),
    limit("do not share one distribution", {"lambda_formula"}),
    limit("needs normal effects, or one λ", {"lambda_formula"}),
    limit("Only a fit from hglm.discover has evidence", ALL),
    limit("bonus-malus table needs independent effects", {"slopes", "lambda_formula"}),
]


def refuses_fit(case):
    return any(limit.applies_to(case) for limit in OF_FITS)


def is_meant(case, message):
    return any(limit.words in message and limit.applies_to(case) for limit in OF_FITS + OF_METHODS)
