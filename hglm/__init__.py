"""Hierarchical generalised linear models, fitted by Lee and Nelder's h-likelihood."""

import importlib
from typing import TYPE_CHECKING, Any

from hglm import datasets, errors
from hglm.assembly.ordered import AR1, RandomWalk
from hglm.assembly.structures import CAR, SAR, Correlated
from hglm.families.quasi import Quasi
from hglm.model import HGLM, fit
from hglm.results import HGLMResults

if TYPE_CHECKING:
    from hglm import compare, credibility

__version__ = "0.1.0"
__all__ = [
    "AR1",
    "CAR",
    "HGLM",
    "SAR",
    "Correlated",
    "HGLMResults",
    "Quasi",
    "RandomWalk",
    "compare",
    "credibility",
    "datasets",
    "errors",
    "fit",
]


def __getattr__(name: str) -> Any:
    """Import the other subpackages on first use, to keep the start quick."""
    if name in ("compare", "credibility"):
        return importlib.import_module(f"hglm.{name}")
    raise AttributeError(f"module 'hglm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
