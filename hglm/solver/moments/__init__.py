"""Dispersions from moments, for responses whose tail the family does not describe.

docs/claim-amounts.md gives the equations.
"""
