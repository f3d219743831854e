"""Hierarchical generalised linear models, fitted by Lee and Nelder's h-likelihood."""

from hglm import compare, credibility, datasets, errors
from hglm.model import HGLM, fit
from hglm.results import HGLMResults

__version__ = "0.1.0"
__all__ = ["HGLM", "HGLMResults", "compare", "credibility", "datasets", "errors", "fit"]
