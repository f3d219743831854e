"""A document as a file, in the format that its extension names."""

import csv
import io
import json
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from hglm.errors import ModelError
from hglm.report.document import Document
from hglm.report.markup import to_markdown, to_tex
from hglm.report.page import to_html
from hglm.report.sheets import finite_or_text, to_xlsx


def write_whole(path: Any, content: str | bytes) -> None:
    """Write a file, or leave the earlier one as it was."""
    with whole_file(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


@contextmanager
def whole_file(path: Any) -> Iterator[BinaryIO]:
    """Open a draft, which takes the file's place once it is complete."""
    target = Path(path).expanduser().resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("wb") as file:
            yield file
        if target.is_file():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(path)) from error
    finally:
        draft.unlink(missing_ok=True)


def inert(value: Any) -> Any:
    """Keep a spreadsheet from reading CSV text as a formula, by a leading apostrophe."""
    risky = isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value)
    return f"'{value}" if risky and not re.fullmatch(r"[-+]?\d+(\.\d+)?", value) else value


def to_csv(document: Document) -> str:
    """Write every number on a line of its own, under its table, row and column."""
    out = io.StringIO()
    writer = csv.writer(out)
    writer.writerow(["table", "row", "column", "value"])
    for name, grid in document.grids().items():
        for row in grid.rows:
            stub = ":".join(filter(None, row[: grid.stubs]))
            for column, value in zip(grid.header[grid.stubs :], row[grid.stubs :], strict=True):
                writer.writerow(map(inert, (name, stub, column, finite_or_text(value))))
    return "\ufeff" + out.getvalue()  # The mark tells Excel that this is UTF-8.


def to_json(document: Document) -> str:
    """Write the facts, the notes, and each table as its columns and rows."""
    tables = {
        name: {
            "columns": grid.header,
            "rows": [list(map(finite_or_text, row)) for row in grid.rows],
        }
        for name, grid in list(document.grids().items())[1:]
    }
    facts = {name: finite_or_text(value) for name, value in document.facts.items()}
    content = {
        "title": document.title,
        "facts": facts,
        "notes": [*document.warnings, *document.notes],
        "tables": tables,
    }
    return json.dumps(content, ensure_ascii=False, allow_nan=False, default=lambda x: x.item())


WRITERS: dict[str, Callable[[Document], str | bytes]] = {
    ".html": to_html,
    ".xlsx": to_xlsx,
    ".csv": to_csv,
    ".json": to_json,
    ".md": to_markdown,
    ".tex": to_tex,
}


def writer_for(path: Any) -> Callable[[Document], str | bytes]:
    """Choose a format by the file's extension."""
    if (suffix := Path(path).suffix.lower()) not in WRITERS:
        raise ModelError(
            f"Cannot export to {str(path)!r}: the extension must be one of {', '.join(WRITERS)}."
        )
    return WRITERS[suffix]
