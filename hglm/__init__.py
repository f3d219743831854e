"""Hierarchical generalised linear models, fitted by Lee and Nelder's h-likelihood."""

__version__ = "0.1.0"
