"""Estimates, and what is computed from them."""

from hglm.results.fit import HGLMResults
from hglm.results.inference.reference import TestResult

__all__ = ["HGLMResults", "TestResult"]
