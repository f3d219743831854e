"""MkDocs hooks that hand each plain Python fence to markdown-exec, and lay out what it gives."""

import base64
import html
import io
import os
import re
import tempfile
import traceback
from fnmatch import fnmatch
from functools import partial
from typing import Any

import markdown_exec
import pandas as pd
import runner
from PIL import Image

_SCREEN_DOTS_PER_INCH = 96
_MOST_ROWS = 30
_SENTENCE = re.compile(r"^(?:\S+ ){8,}\S+$", re.MULTILINE)


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Give the page's examples one namespace and one scratch folder, and mark them to be run."""
    name = page.file.src_uri
    if not fnmatch(name, os.environ.get("HGLM_EXAMPLES", "*")):
        return markdown
    session = _Session(name)
    markdown_exec.formatters["python"] = session.format
    return runner.BLOCK.sub(session.fence, markdown)


class _Session:
    """The examples of one page. Its folder is removed when the next page's session replaces it."""

    def __init__(self, page: str) -> None:
        self._page = page
        self._blocks: list[re.Match[str]] = []
        self._namespace = {"__name__": "__main__"}
        self._folder = tempfile.TemporaryDirectory()

    def fence(self, block: re.Match[str]) -> str:
        """Rewrite a block for the plugin, without the page's own copies of its output."""
        if block["mark"] == "not run":
            return block[0]
        self._blocks.append(block)
        options = f'exec="on" html="on" source="above" id="{len(self._blocks)}"'
        return f"{block['indent']}```python {options}\n{block['code']}{block['indent']}```"

    def format(self, **options: Any) -> str:
        """Stand in for the plugin's Python formatter, which shows only what is printed."""
        run = partial(self._run, self._blocks[int(options["id"]) - 1])
        options["workdir"] = self._folder.name
        return markdown_exec.base_format(language="python", run=run, **options)

    def _run(self, block: re.Match[str], *_: Any, **__: Any) -> str:
        try:
            outcome = runner.run(runner.code_of(block), self._namespace, self._page)
            return _output(outcome, block["caption"] or "The chart that the code above draws")
        except Exception as error:
            details = markdown_exec.code_block("pytb", traceback.format_exc())
            raise markdown_exec.ExecutionError(details) from error


def _output(outcome: runner.Outcome, caption: str) -> str:
    parts = [f'<p class="warned">{html.escape(line)}</p>' for line in outcome.warning_lines]
    is_table = isinstance(outcome.value, pd.DataFrame | pd.Series)
    if text := (outcome.printed if is_table else outcome.text).rstrip():
        parts.append(f"<pre>{_lines(text)}</pre>")
    if is_table:
        parts.append(_table(outcome.value))
    parts += [_image(picture, caption) for picture in outcome.pictures]
    return f'<div class="output" data-search-exclude>{"".join(parts)}</div>' if parts else ""


def _lines(text: str) -> str:
    """Let sentences wrap, but not the rows of a table, which have runs of spaces."""
    return _SENTENCE.sub(r'<span class="sentence">\g<0></span>', html.escape(text))


def _table(value: pd.DataFrame | pd.Series) -> str:
    has_header = isinstance(value, pd.DataFrame) or value.name is not None
    with pd.option_context("display.precision", 4, "display.max_colwidth", None):
        table = pd.DataFrame(value).to_html(
            border=0,
            header=has_header,
            max_rows=None if len(value) <= _MOST_ROWS else 10,
            show_dimensions="truncate",
        )
    return f'<div class="frame">{table}</div>'


def _image(picture: bytes, caption: str) -> str:
    inches = Image.open(io.BytesIO(picture)).width / runner.DOTS_PER_INCH
    source = f"data:image/png;base64,{base64.b64encode(picture).decode()}"
    width = round(inches * _SCREEN_DOTS_PER_INCH)
    return f'<img alt="{html.escape(caption)}" width="{width}" src="{source}">'
