"""Saving a result, and opening one."""

import json
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from hglm.errors import FileError, FormulaError, ModelError
from hglm.formula import DesignSpec, safety
from hglm.formula.expression import FUNCTIONS, used_context
from hglm.report.export import write_whole
from hglm.saving import envelope, schema
from hglm.saving.codec import Invalid, Text, inside, members, need
from hglm.saving.expressions import OWN
from hglm.saving.upgrades import UPGRADES


def save(path: Any, cls: type, spec: DesignSpec, estimates: Any) -> None:
    """Write a result's design and estimates, once it is certain that `load` accepts them."""
    try:
        text = envelope.wrap(_write(cls, spec, estimates))
        _read(json.loads(text)["model"], {})
    except Invalid as error:
        raise ModelError(f"The model cannot be saved. In {error}.") from None
    write_whole(path, text)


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
    name = repr(str(path))
    given = dict(context or {})
    version, model = envelope.unwrap(Path(path).expanduser())
    try:
        for earlier in range(version, schema.VERSION):
            model = UPGRADES[earlier](model)
        result = _read(model, given)
    except FormulaError as error:
        raise FileError(f"{name} is refused: {error}") from None
    except Invalid as error:
        raise FileError(f"{name} is damaged. In {error}.") from None
    except Exception as error:  # NumPy and pandas refuse some values themselves.
        raise FileError(f"{name} is damaged: {type(error).__name__}: {error!s:.200}") from error
    if absent := [function for function in model["functions"] if function not in given]:
        raise FileError(
            f"The model in {name} uses your own {', '.join(absent)}. Pass context= to load."
        )
    return result


def _write(cls: type, spec: DesignSpec, estimates: Any) -> dict[str, Any]:
    kinds = [name for name, kind in schema.RESULTS.items() if kind.cls is cls]
    need(kinds, f"{cls.__name__} is not a kind of result")
    used = used_context(safety.expressions(spec), safety.whole_context(spec))
    # What expressions have anyway, such as np, needs no saving.
    own = {k: x for k, x in used.items() if k not in FUNCTIONS or x is not FUNCTIONS[k]}
    functions = [name for name, x in own.items() if callable(x) or isinstance(x, ModuleType)]
    model: dict[str, Any] = {"kind": kinds[0], "functions": functions}
    with inside("constants"):
        constants = {name: x for name, x in own.items() if name not in functions}
        model["constants"] = schema.CONSTANTS.write(constants)
    with inside("design"):
        model["design"] = schema.DESIGN.write(spec)
    with inside("estimates"):
        model["estimates"] = schema.RESULTS[kinds[0]].estimates.write(estimates)
    return model


def _read(model: Any, given: Mapping[str, Any]) -> Any:
    members(model, "kind", "functions", "constants", "design", "estimates")
    kind = schema.RESULTS[Text(tuple(schema.RESULTS)).read(model["kind"], {})]
    with inside("constants"):
        constants = schema.CONSTANTS.read(model["constants"], {})
    with inside("functions"):
        scope = constants | dict.fromkeys(schema.OWN_NAMES.read(model["functions"], {}), OWN)
    need(not any(name.startswith("_") for name in scope), "a name starts with an underscore")
    with inside("design"):
        spec = schema.DESIGN.read(model["design"], scope)
    with inside("estimates"):
        estimates = kind.estimates.read(model["estimates"], scope)
        kind.check(estimates, spec)
    context = constants | dict(given)
    result = kind.cls(estimates, safety.with_context(spec, context, context), None)
    with np.errstate(all="ignore"):
        result._document(0.05, full=False)  # Shows that a summary can be made.
    return result
