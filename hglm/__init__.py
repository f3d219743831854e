"""Hierarchical generalised linear models, fitted by Lee and Nelder's h-likelihood."""

import importlib
from typing import TYPE_CHECKING, Any

from hglm import datasets, errors
from hglm.families.quasi import Quasi
from hglm.model import HGLM, fit
from hglm.results import HGLMResults, OrdinalResults, TestResult
from hglm.results.base import Result as _Result
from hglm.tariff import Impact, Tariff, TariffComparison
from hglm.terms import AR1, CAR, SAR, Correlated, Matern, RandomWalk

if TYPE_CHECKING:
    from hglm import compare, credibility
    from hglm.discovery import discover
    from hglm.saving import load
    from hglm.tables import attach_claims, read_table, split_time

__version__ = "0.3.0"
__all__ = [
    "AR1",
    "CAR",
    "HGLM",
    "SAR",
    "Correlated",
    "HGLMResults",
    "Impact",
    "Matern",
    "OrdinalResults",
    "Quasi",
    "RandomWalk",
    "Tariff",
    "TariffComparison",
    "TestResult",
    "attach_claims",
    "compare",
    "credibility",
    "datasets",
    "discover",
    "errors",
    "fit",
    "load",
    "read_table",
    "split_time",
]
# Those of the functions that are imported on first use.
_MODULES = {
    "attach_claims": "tables",
    "discover": "discovery",
    "load": "saving",
    "read_table": "tables",
    "split_time": "tables",
}


def _write_file(*arguments: Any) -> None:
    """Save a result. The writer is imported on first use, like the rest."""
    from hglm.saving import save

    save(*arguments)


def _write_tariff(*arguments: Any) -> None:
    from hglm.saving import save_tariff

    save_tariff(*arguments)


_Result._write_file = staticmethod(_write_file)
Tariff._write_file = staticmethod(_write_tariff)


def __getattr__(name: str) -> Any:
    """Import the rest on first use, to keep the start quick."""
    if name in ("compare", "credibility", "sklearn"):
        return importlib.import_module(f"hglm.{name}")
    if module := _MODULES.get(name):
        return getattr(importlib.import_module(f"hglm.{module}"), name)
    raise AttributeError(f"module 'hglm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
