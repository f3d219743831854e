"""The file around a model: its format's name, its version and its checksum."""

import hashlib
import json
from pathlib import Path
from typing import Any

from hglm.errors import FileError, ModelError
from hglm.saving.schema import VERSION

# A file is parsed whole, which takes several times its size in memory.
MOST_BYTES = 2**30


def checksum(model: Any) -> str:
    """Give a digest that does not depend on the file's white space."""
    return hashlib.sha256(json.dumps(model, separators=(",", ":")).encode()).hexdigest()


def wrap(model: Any) -> str:
    """Give the text of a model's file."""
    content = {"format": "hglm", "version": VERSION, "checksum": checksum(model), "model": model}
    text = json.dumps(content, allow_nan=False)
    if len(text) > MOST_BYTES:
        raise ModelError(
            f"The model would take {len(text) / 2**20:,.0f} MiB; the limit is {MOST_BYTES >> 20:,}."
        )
    return text


def unwrap(path: Path) -> tuple[int, Any]:
    """Give a file's version, and its model as JSON's own types."""
    name = repr(str(path))
    if path.stat().st_size > MOST_BYTES:
        raise FileError(f"{name} is larger than a saved model may be ({MOST_BYTES >> 20:,} MiB).")
    return unwrap_text(path.read_bytes(), name)


def unwrap_text(text: str | bytes, name: str) -> tuple[int, Any]:
    """Do the same for the text that a file of some name holds."""
    try:
        content = json.loads(text)
        digest = checksum(content.get("model")) if isinstance(content, dict) else None
    except (ValueError, RecursionError) as error:
        raise FileError(
            f"{name} is damaged, or is not a saved model: it is not JSON ({error})."
        ) from None
    if not isinstance(content, dict) or content.get("format") != "hglm":
        raise FileError(
            f"{name} is not a model written by save(). An export cannot be loaded, except for a "
            "tariff's workbook."
        )
    version = content.get("version")
    if type(version) is int and version > VERSION:
        raise FileError(
            f"{name} has format version {version}, from a newer release; this one reads up to "
            f"{VERSION}. Upgrade hglm."
        )
    if type(version) is not int or version < 1 or content.get("checksum") != digest:
        raise FileError(f"{name} is damaged or was edited: its version or checksum is wrong.")
    return version, content.get("model")
