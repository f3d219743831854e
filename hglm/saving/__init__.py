"""Saved models: one schema for the writer and the reader, and upgrades from earlier versions."""

from hglm.saving.models import load, save

__all__ = ["load", "save"]
