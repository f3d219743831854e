"""Estimates, and what is computed from them."""

from hglm.results.fit import HGLMResults

__all__ = ["HGLMResults"]
