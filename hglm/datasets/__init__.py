"""Small published tables, and a simulator of motor portfolios."""

from hglm.datasets.motor import simulate_motor
from hglm.datasets.published import hachemeister, swiss_large_claims, swiss_severity

__all__ = ["hachemeister", "simulate_motor", "swiss_large_claims", "swiss_severity"]
