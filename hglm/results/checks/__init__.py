"""Residuals, plots and simulated tests that check a model."""
