"""The library's errors and warnings."""

import importlib
import numbers
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import ModuleType

__all__ = [
    "AliasingWarning",
    "ApproximationWarning",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "DispersionWarning",
    "FileError",
    "FormulaError",
    "HGLMError",
    "HGLMWarning",
    "MissingDataWarning",
    "ModelError",
    "NegativeVarianceWarning",
    "SeparationWarning",
]


class HGLMError(ValueError):
    """The base class of every error that a formula, an option or the data can cause.

    Catch it to handle all of them. It is a `ValueError`.
    """


class FormulaError(HGLMError):
    """The formula cannot be read, or names something that does not exist."""


class DataError(HGLMError):
    """The data hold values that the model cannot use."""


class ModelError(HGLMError):
    """The options describe a model that cannot be fitted."""


class FileError(HGLMError):
    """A table or a saved model cannot be read."""


class HGLMWarning(UserWarning):
    """The base class of the library's warnings.

    To silence one kind, pass its class as the ``category`` of `warnings.filterwarnings`.
    """


class DataWarning(HGLMWarning):
    """The data can be used, but are probably not what you meant.

    For example, numbers are stored as text, or two labels differ only in case.
    """


class MissingDataWarning(DataWarning):
    """Rows with missing values were dropped.

    To keep the rows that lack only a predictor, fit with ``missing="level"``.
    """


class AliasingWarning(HGLMWarning):
    """The data cannot tell some parts of the model apart.

    Usually some fixed columns are combinations of earlier ones, and so have no coefficient. Remove
    the redundant term, or merge the levels that coincide.
    """


class SeparationWarning(HGLMWarning):
    """Some coefficients have no finite estimate.

    The usual cause is a level of a fixed factor that has no claims. Merge it with another level, or
    make the factor random.
    """


class ConvergenceWarning(HGLMWarning):
    """An iteration stopped before it reached its solution.

    Do not rely on its numbers. Raise ``maxiter``, or simplify the model.
    """


class ApproximationWarning(HGLMWarning):
    """An approximation is known to be poor for these data.

    The message says which results are affected.
    """


class DispersionWarning(ApproximationWarning):
    """The response varies more, or has a heavier tail, than its family allows.

    The usual remedy is ``scale="pearson"``, or a family with more variance.
    """


class NegativeVarianceWarning(HGLMWarning):
    """A credibility model's estimate of a variance was negative, and was set to zero.

    The levels differ by no more than chance would explain, so their own experience gets no
    credibility.
    """


def whole_number(name: str, value: object, least: int) -> int:
    """Check an option that counts something."""
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}. Install hglm's {extra!r} extra: in a clone, "
            f'pip install ".[{extra}]".'
        ) from error


_HEARD: ContextVar[list[str] | None] = ContextVar("heard", default=None)


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Collect the messages of the library's warnings, whether or not they are shown."""
    heard: list[str] = []
    token = _HEARD.set(heard)
    try:
        yield heard
    finally:
        _HEARD.reset(token)


_HELD: ContextVar[list[tuple[str, type[HGLMWarning]]] | None] = ContextVar("held", default=None)


@contextmanager
def holding_warnings() -> Iterator[list[tuple[str, type[HGLMWarning]]]]:
    """Collect the library's warnings in place of showing them, for work that may be discarded."""
    held: list[tuple[str, type[HGLMWarning]]] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def warn(message: str, category: type[HGLMWarning]) -> None:
    """Issue a warning that points at the first caller outside the library."""
    if (heard := _HEARD.get()) is not None:
        heard.append(message)
    if (held := _HELD.get()) is not None:
        held.append((message, category))
        return
    package = str(Path(__file__).parent / "_")[:-1]
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
