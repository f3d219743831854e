"""Estimates, and what is computed from them."""

from hglm.results.fit import HGLMResults
from hglm.results.inference.reference import TestResult
from hglm.results.ordinal import OrdinalResults

__all__ = ["HGLMResults", "OrdinalResults", "TestResult"]
