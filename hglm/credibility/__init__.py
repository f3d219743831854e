"""Credibility estimators on long data.

Every model takes a formula, a table and these keywords:

weights : str or array, optional
    Each row's volume, for a response that is an average or a rate.
exposure : str or array, optional
    Each row's volume, for a response that is a total. Predictions are then totals too.
missing : {"drop", "raise", "level"}
    Whether rows with missing values are dropped, with a warning, or are an error. "level" keeps
    those that lack only a predictor, as in `hglm.fit`.
context : dict, optional
    Your own functions and constants, for use in the formula.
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
