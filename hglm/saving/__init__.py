"""Saved models: one schema for the writer and the reader, and upgrades from earlier versions."""

from hglm.saving.models import load, save, save_tariff

__all__ = ["load", "save", "save_tariff"]
