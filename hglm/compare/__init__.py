"""Where credibility and the hierarchical GLM agree, and where they do not."""

from hglm.compare.denominators import Denominators, denominators
from hglm.compare.methods import Comparison, methods

__all__ = ["Comparison", "Denominators", "denominators", "methods"]
