"""Compare models: on held-out rows, by tests, and credibility against the HGLM."""

from hglm.compare.cross_validation import CrossValidation, cross_validate
from hglm.compare.denominators import Denominators, denominators
from hglm.compare.likelihood_ratio import likelihood_ratio
from hglm.compare.methods import Comparison, methods
from hglm.compare.scores import Scores, score
from hglm.compare.table import FitTable, table

__all__ = [
    "Comparison",
    "CrossValidation",
    "Denominators",
    "FitTable",
    "Scores",
    "cross_validate",
    "denominators",
    "likelihood_ratio",
    "methods",
    "score",
    "table",
]
