"""Matrices, compiled kernels and factorisations."""
