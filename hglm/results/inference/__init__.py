"""Tests and intervals for the parameters, by formula or by simulation."""
