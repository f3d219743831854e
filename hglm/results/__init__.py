"""Estimates, and what is computed from them."""

from hglm.results.fit import HGLMResults
from hglm.results.tariff import Tariff
from hglm.results.wald import TestResult

__all__ = ["HGLMResults", "Tariff", "TestResult"]
