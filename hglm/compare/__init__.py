"""Where credibility and the hierarchical GLM agree, and where they do not."""

from hglm.compare.denominators import Denominators, denominators
from hglm.compare.likelihood_ratio import likelihood_ratio
from hglm.compare.methods import Comparison, methods
from hglm.compare.table import FitTable, table

__all__ = [
    "Comparison",
    "Denominators",
    "FitTable",
    "denominators",
    "likelihood_ratio",
    "methods",
    "table",
]
