"""Predictions, their intervals and totals, and updating them with new experience."""
