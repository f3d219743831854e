"""Reading a saved model. It builds only the listed types, and runs none of the file's code."""

import dataclasses
import datetime
import decimal
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hglm import credibility, estimates, families
from hglm.credibility.bayes.results import Entropic
from hglm.credibility.results import Premiums
from hglm.errors import FileError, FormulaError
from hglm.families.quasi import OwnVariance, QuasiPower
from hglm.formula import DesignSpec, GroupSpec, MatrixSpec
from hglm.formula.arrays import ArraySpec
from hglm.formula.design import Sources
from hglm.formula.expression import Expression
from hglm.formula.factors import Coding, Factor
from hglm.formula.matrix import Block
from hglm.formula.safety import context_names, with_context
from hglm.results import HGLMResults
from hglm.results.encoding import MOST_BYTES, VERSION, checksum
from hglm.solver.hessian import Hessian

_RECORDS = (
    DesignSpec, ArraySpec, Sources, Expression, MatrixSpec, Block, Factor, Coding, GroupSpec,
    estimates.Estimates, estimates.FittedTerm, estimates.Evidence, estimates.Likelihoods,
    estimates.Parameter, estimates.Totals, estimates.Loading, Hessian,
    Premiums, Entropic, families.Normal, families.Beta,
    families.Multiplicative, QuasiPower, OwnVariance, *families.FAMILIES.values(),
)  # fmt: skip
_BUILDERS: dict[str, Callable[..., Any]] = {
    "float": lambda value: float(value),
    "tuple": lambda items: tuple(items),
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "link": lambda name: families.LINKS[name],
    "array": lambda type, shape, values: np.array(
        values, {"bool": bool, "int": int, "float": float}[type]
    ).reshape(shape),
    "labels": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
    "combinations": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "series": lambda values, index: pd.Series(values, index),
    "table": lambda values, index, columns: pd.DataFrame(values, index, columns),
    "interval": lambda left, right, closed: pd.Interval(left, right, closed),
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "time": lambda value: pd.Timestamp(value),
    "date": lambda value: datetime.date.fromisoformat(value),
    "decimal": lambda value: decimal.Decimal(value),
    **{record.__name__: record for record in _RECORDS},
}
_RESULTS: dict[str, tuple[Any, type]] = {
    "HGLMResults": (HGLMResults, estimates.Estimates),
    "CredibilityResults": (credibility.CredibilityResults, Premiums),
    "ExactResults": (credibility.ExactResults, Premiums),
    "RegressionResults": (credibility.RegressionResults, Premiums),
    "EntropicResults": (credibility.EntropicResults, Entropic),
}


def load(path: Any, *, context: Mapping[str, Any] | None = None) -> Any:
    """Open a model that was saved by this or an earlier release.

    Parameters
    ----------
    path : str or Path
        The file that `save` wrote.
    context : dict, optional
        The functions of your own that the formula uses. They are not saved.

    Returns
    -------
    HGLMResults, or a result of `hglm.credibility`
        It has the same summary and predictions, but no data rows.
    """
    model, name = _read(Path(path).expanduser()), repr(str(path))
    try:
        result, kind = _RESULTS[model["kind"]]
        spec = _decode(model["spec"])
        record = _decode(model["estimates"])
        if not isinstance(spec, DesignSpec) or not isinstance(record, kind):
            raise TypeError("its parts are of the wrong kinds")
        if not all(_is_constant(value) for value in spec.context.values()):
            raise TypeError("its constants are not plain values")
        known = {k: x for k, x in spec.context.items() if x is not None} | dict(context or {})
        absent = [x for x in context_names(spec, {**spec.context, **known}) if x not in known]
        found = result(record, with_context(spec, known, known), None)
        found._document(0.05, full=False)  # Shows that the parts fit together.
    except FormulaError as error:
        raise FileError(f"{name} is refused: {error}") from None
    except Exception as error:
        raise FileError(f"{name} is damaged: {type(error).__name__}: {error!s:.200}") from error
    if absent:
        raise FileError(
            f"The model in {name} uses your own {', '.join(absent)}. Pass context= to load."
        )
    return found


def _read(path: Path) -> Any:
    name = repr(str(path))
    if path.stat().st_size > MOST_BYTES:
        raise FileError(f"{name} is larger than a saved model may be ({MOST_BYTES >> 20:,} MiB).")
    try:
        content = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise FileError(
            f"{name} is damaged, or is not a saved model: it is not JSON ({error})."
        ) from None
    if not isinstance(content, dict) or content.get("format") != "hglm":
        raise FileError(f"{name} is not a model written by save(). An export cannot be loaded.")
    version = content.get("version")
    if isinstance(version, int) and version > VERSION:
        raise FileError(
            f"{name} has format version {version}, from a newer release; this one reads up to "
            f"{VERSION}. Upgrade hglm."
        )
    if version != VERSION or content.get("checksum") != checksum(content.get("model")):
        raise FileError(f"{name} is damaged or was edited: its version or checksum is wrong.")
    return content["model"]


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item) if isinstance(item, list | dict) else item for item in value]
    if isinstance(value, dict):
        return _BUILDERS[value["$"]](**{k: _decode(item) for k, item in value.items() if k != "$"})
    return value


def _is_constant(value: Any) -> bool:
    """Tell whether a constant holds no record, whose methods an expression could reach."""
    if isinstance(value, dict):
        value = [*value, *value.values()]
    if isinstance(value, list | tuple):
        return all(map(_is_constant, value))
    return not dataclasses.is_dataclass(value)
