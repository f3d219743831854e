"""What runs on a worker: it keeps prepared partitions in temporary files, and passes over them."""

import mmap
import os
import pickle
import shutil
import sys
import tempfile
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cloudpickle
import dask
import numpy as np
import pandas as pd

from hglm.errors import HGLMError

# Arrays start on a cache line, so that they are aligned for any dtype when read in place.
_ALIGNMENT = 64


@dataclass(frozen=True)
class Stage:
    """One step of the preparation. `name` is that of the files which hold its results."""

    step: Callable[[Any], Any]
    name: str = field(default_factory=lambda: uuid.uuid4().hex)


@dataclass(frozen=True)
class Outcome:
    """What a task sends back: a result or an error, and the partitions whose files it lacked."""

    worker: str | None
    result: Any = None
    lacking: tuple[int, ...] = ()
    error: HGLMError | None = None


def build(data: Any, folder: str, k: int, stages: Sequence[Stage]) -> Outcome:
    """Prepare the k-th partition from its source, and give that source's fingerprint."""
    try:
        _advance(data, folder, k, stages)
    except HGLMError as error:
        return _failure(error, k)
    numbers = (x.to_numpy() for _, x in data.items() if isinstance(x.dtype, np.dtype))
    sums = [int(x.view(f"u{x.itemsize}").sum()) for x in numbers if x.dtype.kind in "iuf"]
    return Outcome(_address(), (len(data), *sums))


def visit(
    folder: str,
    share: Sequence[int],
    stored: str,
    stages: Sequence[Stage],
    function: Callable[[Any], Any],
    combine: Callable[[Any, Any], Any],
) -> Outcome:
    """Take some partitions from the stage `stored` through `stages`, and reduce them.

    A task may run twice, so a partition may be at either end already.
    """
    total = None
    last = stages[-1].name if stages else stored
    files = {k: (_path(folder, k, last), _path(folder, k, stored)) for k in share}
    if lacking := tuple(k for k, paths in files.items() if not any(x.exists() for x in paths)):
        return Outcome(_address(), lacking=lacking)
    for k, (new, old) in files.items():
        try:
            if not new.exists():
                _advance(_load(old, copy=True), folder, k, stages)
                with suppress(PermissionError):  # A file that is in use goes with its folder.
                    old.unlink(missing_ok=True)
            if (part := _load(new)) is not None:
                with np.errstate(all="ignore"):
                    total = function(part) if total is None else combine(total, function(part))
        except HGLMError as error:
            return _failure(error, k)
    return Outcome(_address(), total)


def remove(folder: str) -> None:
    """Delete a folder's files on this machine."""
    shutil.rmtree(_path(folder, 0, "").parent, ignore_errors=True)


def _advance(part: Any, folder: str, k: int, stages: Sequence[Stage]) -> None:
    """Apply steps and store the result. A step gives None for a partition with no rows left."""
    with np.errstate(all="ignore"):
        for stage in stages:
            part = None if part is None else stage.step(part)
    _store(part, _path(folder, k, stages[-1].name))


def _store(value: Any, path: Path) -> None:
    """Write the arrays of a value as they are in memory, and then a pickle of the rest."""
    buffers: list[pickle.PickleBuffer] = []
    rest = cloudpickle.dumps(value, 5, buffers.append)
    spans = []
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with (draft := path.with_name(uuid.uuid4().hex)).open("wb") as file:
        for buffer in buffers:
            file.write(bytes(-file.tell() % _ALIGNMENT))
            spans.append((file.tell(), file.write(buffer.raw())))
        size = file.write(pickle.dumps((rest, spans, isinstance(value, pd.DataFrame))))
        file.write(size.to_bytes(8, "little"))
    os.replace(draft, path)


def _load(path: Path, copy: bool = False) -> Any:
    """Map a file into memory, so that nothing is copied and its pages can be dropped.

    Windows cannot delete a file that is mapped. So the arrays are copied if the file is about to
    go, and for a table, of which pandas hands out views that outlive the pass.
    """
    with path.open("rb") as file:
        content = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
    rest, spans, is_table = pickle.loads(content[-8 - int.from_bytes(content[-8:], "little") : -8])
    buffers = [content[start : start + size] for start, size in spans]
    return pickle.loads(rest, buffers=map(bytearray, buffers) if copy or is_table else buffers)


def _path(folder: str, k: int, name: str) -> Path:
    root = dask.config.get("temporary-directory", None) or tempfile.gettempdir()
    return Path(root, folder, f"{k}-{name}")


def _failure(error: HGLMError, k: int) -> Outcome:
    """Return an error rather than raise it, which a worker would log as its own fault."""
    return Outcome(_address(), error=type(error)(f"In partition {k}: {error}"))


def _address() -> str | None:
    with suppress(KeyError, ValueError):
        return str(sys.modules["distributed"].get_worker().address)
    return None
