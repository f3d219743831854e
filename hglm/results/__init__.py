"""Estimates, and what is computed from them."""

from hglm.results.fit import HGLMResults
from hglm.results.inference import TestResult
from hglm.results.tariff import Tariff

__all__ = ["HGLMResults", "Tariff", "TestResult"]
