"""Entropic Bayesian credibility for GLMs (Quijano Xacur and Garrido)."""
