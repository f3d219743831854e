"""Saving a result, and opening one."""

import io
import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from hglm.errors import FileError, FormulaError, ModelError
from hglm.formula import DesignSpec, safety
from hglm.formula.expression import FUNCTIONS, Expression, used_context
from hglm.report.export import write_whole
from hglm.saving import envelope, schema
from hglm.saving.codec import Invalid, Text, inside, members, need
from hglm.saving.expressions import OWN
from hglm.saving.upgrades import UPGRADES
from hglm.tariff.contents import Contents
from hglm.tariff.tariff import Tariff


def save(path: Any, cls: type, spec: DesignSpec, estimates: Any) -> None:
    """Write a result's design and estimates, once it is certain that `load` accepts them."""
    _save(path, partial(_write, cls, spec, estimates))


def save_tariff(path: Any, contents: Contents) -> None:
    """Write a tariff in the same way."""

    def write() -> dict[str, Any]:
        model = _start("tariff", contents.expressions, contents.context)
        with inside("tariff"):
            return model | {"tariff": schema.TARIFF.write(contents)}

    _save(path, write)


def _save(path: Any, write: Callable[[], dict[str, Any]]) -> None:
    try:
        text = envelope.wrap(write())
        _read(json.loads(text)["model"], {})
    except Invalid as error:
        raise ModelError(f"The model cannot be saved. In {error}.") from None
    if isinstance(path, io.StringIO):  # For a workbook to carry.
        path.write(text)
    else:
        write_whole(path, text)


def load(path: Any, *, context: Mapping[str, Any] | None = None) -> Any:
    """Open a model or a tariff that was saved by this or an earlier release.

    Parameters
    ----------
    path : str or Path
        The file that `save` wrote, or a tariff's workbook from `Tariff.export`. Entries that were
        edited in a workbook are applied, and listed in the tariff's `changes`.
    context : dict, optional
        Any functions of your own that the formula uses. They are not saved, so give them again.

    Returns
    -------
    HGLMResults, Tariff, or a result of `hglm.credibility`
        It has the same summary and predictions, but no data rows.
    """
    name = repr(str(path))
    given = dict(context or {})
    file = Path(path).expanduser()
    if _is_workbook(file):
        return _load_workbook(file, given)
    return _opened(*envelope.unwrap(file), given, name)


def _is_workbook(file: Path) -> bool:
    """Go by the first bytes: those of a zip archive, or of an old or encrypted workbook."""
    with file.open("rb") as opened:
        return opened.read(4) in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def _load_workbook(file: Path, given: Mapping[str, Any]) -> Tariff:
    from hglm.tariff.workbook.edits import edited
    from hglm.tariff.workbook.reading import Reader

    reader = Reader(file)
    if reader.record.saved is None:
        raise FileError(f"{reader.name} does not carry its tariff. {reader.record.why_not}")
    exported = _opened(*envelope.unwrap_text(reader.record.saved, reader.name), given, reader.name)
    return Tariff._of(edited(exported._contents, reader))


def _opened(version: int, model: Any, given: Mapping[str, Any], name: str) -> Any:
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
    model = _start(kinds[0], safety.expressions(spec), safety.whole_context(spec))
    with inside("design"):
        model["design"] = schema.DESIGN.write(spec)
    with inside("estimates"):
        model["estimates"] = schema.RESULTS[kinds[0]].estimates.write(estimates)
    return model


def _start(
    kind: str, expressions: Iterable[Expression], context: Mapping[str, Any]
) -> dict[str, Any]:
    """Give what every file has: its kind, and the user's functions and constants."""
    used = used_context(expressions, context)
    # What expressions have anyway, such as np, needs no saving.
    own = {k: x for k, x in used.items() if k not in FUNCTIONS or x is not FUNCTIONS[k]}
    functions = [name for name, x in own.items() if callable(x) or isinstance(x, ModuleType)]
    with inside("constants"):
        constants = schema.CONSTANTS.write({k: x for k, x in own.items() if k not in functions})
    return {"kind": kind, "functions": functions, "constants": constants}


def _read(model: Any, given: Mapping[str, Any]) -> Any:
    is_tariff = isinstance(model, dict) and model.get("kind") == "tariff"
    members(
        model,
        "kind",
        "functions",
        "constants",
        *(["tariff"] if is_tariff else ["design", "estimates"]),
    )
    with inside("constants"):
        constants = schema.CONSTANTS.read(model["constants"], {})
    with inside("functions"):
        scope = constants | dict.fromkeys(schema.OWN_NAMES.read(model["functions"], {}), OWN)
    need(not any(name.startswith("_") for name in scope), "a name starts with an underscore")
    context = constants | dict(given)
    if is_tariff:
        with inside("tariff"):
            result = Tariff._of(
                replace(schema.TARIFF.read(model["tariff"], scope), context=context)
            )
    else:
        kind = schema.RESULTS[Text(tuple(schema.RESULTS)).read(model["kind"], {})]
        with inside("design"):
            spec = schema.DESIGN.read(model["design"], scope)
        with inside("estimates"):
            estimates = kind.estimates.read(model["estimates"], scope)
            kind.check(estimates, spec)
        result = kind.cls(estimates, safety.with_context(spec, context, context), None)
    with np.errstate(all="ignore"):
        result._document(0.05, full=False)  # Shows that a summary can be made.
    return result
