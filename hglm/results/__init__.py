"""Estimates, and what is computed from them."""

from hglm.results.fit import HGLMResults
from hglm.results.reference import TestResult

__all__ = ["HGLMResults", "TestResult"]
