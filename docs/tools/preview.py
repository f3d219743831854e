"""Run the examples of a page and print what they give: python -m docs.tools.preview PAGE."""

import argparse
import os
import re
import tempfile
import textwrap
from functools import partial
from pathlib import Path
from typing import Any

from docs.tools import runner


def preview(page: Path, write: bool) -> None:
    """Print each example's output, and if asked renew the page's copies of it."""
    page = page.resolve()
    show = partial(_show, page=page, namespace={"__name__": "__main__"}, write=write)
    start = Path.cwd()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        try:
            renewed = runner.BLOCK.sub(show, page.read_text("utf-8"))
        finally:
            os.chdir(start)
    if write:
        page.write_text(renewed, "utf-8")


def _show(block: re.Match[str], page: Path, namespace: dict[str, Any], write: bool) -> str:
    """Run one example, and give its Markdown with the `text` block renewed."""
    if block["mark"] == "not run":
        return block[0]
    outcome = runner.run(runner.code_of(block), namespace, str(page))
    line = block.string.count("\n", 0, block.start("code"))
    print(f"--- {page.name}:{line}, charts: {len(outcome.pictures)}")
    print(*outcome.warning_lines, outcome.text, sep="\n")
    if write and block["picture"] and outcome.pictures:
        (page.parent / block["picture"]).write_bytes(outcome.pictures[0])
    # A copy that leaves lines out is its author's selection.
    if block["output"] is None or "..." in map(str.strip, block["output"].splitlines()):
        return block[0]
    text = "".join(f"{line.rstrip()}\n" for line in outcome.text.splitlines())
    before = block.string[block.start() : block.start("output")]
    after = block.string[block.end("output") : block.end()]
    return before + textwrap.indent(text, block["indent"]) + after


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("page", type=Path)
    parser.add_argument("--write", action="store_true", help="renew its text blocks and pictures")
    preview(**vars(parser.parse_args()))
