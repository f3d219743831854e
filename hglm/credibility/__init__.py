"""The classical credibility estimators.

Each takes a formula and a table with one row for each observation, such as one for each risk and
year. The factors that get credibility go in brackets, as in ``"y ~ (1 | g)"``. The estimators share
these keywords:

- ``weights`` (a column's name or an array) is each row's volume, if the response is an average or a
  rate, such as a claim frequency.
- ``exposure`` (a column's name or an array) is each row's volume, if the response is a total, such
  as a number of claims. The predictions are then totals too.
- ``missing`` says what to do with rows that have missing values. "drop" leaves them out with a
  warning, and "raise" makes them an error. "level" keeps those that lack only a predictor, as in
  `hglm.fit`.
- ``context`` is a dict of your own functions and constants, for use in the formula.

The structural parameters are the ``collective`` mean, the variance ``within`` levels (σ², the
expected process variance) and the variance ``between`` levels (τ², the variance of the hypothetical
means). They are estimated from the data unless you give them.
"""

from hglm.credibility.additive import additive
from hglm.credibility.bayes.classes import Feasibility, linear_feasibility, merge_classes
from hglm.credibility.bayes.entropic import entropic
from hglm.credibility.bayes.priors import prior_from_fit
from hglm.credibility.bayes.results import EntropicResults
from hglm.credibility.exact import ExactResults, exact
from hglm.credibility.hierarchical import buhlmann_straub, hierarchical
from hglm.credibility.limited import limited_fluctuation
from hglm.credibility.multiplicative import glm, multiplicative
from hglm.credibility.regression import RegressionResults, regression
from hglm.credibility.results import CredibilityResults

__all__ = [
    "CredibilityResults",
    "EntropicResults",
    "ExactResults",
    "Feasibility",
    "RegressionResults",
    "additive",
    "buhlmann_straub",
    "entropic",
    "exact",
    "glm",
    "hierarchical",
    "limited_fluctuation",
    "linear_feasibility",
    "merge_classes",
    "multiplicative",
    "prior_from_fit",
    "regression",
]
