"""Renew the case studies whose data are not ours: python -m docs.tools.case_studies FOLDER.

Each has a script in examples/, in cells that start with `# %%`. Its page shows those cells in
order, marked "not run", each with a copy of its output and of its chart.
"""

import argparse
import contextlib
import io
import json
import os
import re
import tempfile
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.container import BarContainer
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from docs.tools import runner

ROOT = Path(__file__).resolve().parents[2]
#: Each page, with its script.
STUDIES = {
    ROOT / "docs/case-studies/motor-book.md": ROOT / "examples/motor_book.py",
    ROOT / "docs/case-studies/french-benchmark.md": ROOT / "examples/french_benchmark.py",
}
#: The key under which a picture's file describes what it draws.
DRAWN = "Drawn"


class Result(NamedTuple):
    """A cell's warnings and output, and any chart as a PNG file and in words."""

    text: str
    picture: bytes | None
    drawn: str


def cells_of(script: Path) -> list[str]:
    """Give a script's cells. What comes before them only finds the folder of data."""
    cells = re.split(r"^# %%.*\n", script.read_text("utf-8"), flags=re.MULTILINE)[1:]
    return [cell.strip() + "\n" for cell in cells]


def blocks_of(text: str) -> list[re.Match[str]]:
    """Find the examples of a page that need the data."""
    return [block for block in runner.BLOCK.finditer(text) if block["mark"] == "not run"]


def run_cells(script: Path, folder: Path) -> Iterator[Result]:
    """Run a script's cells in the current folder."""
    drawn: list[str] = []

    def describe_figures() -> None:
        drawn[:] = [_describe(ax) for k in plt.get_fignums() for ax in plt.figure(k).axes]

    namespace: dict[str, Any] = {"folder": folder, "describe_figures": describe_figures}
    for cell in cells_of(script):
        outcome = runner.run(f"{cell}describe_figures()", namespace, str(script))
        lines = [part for line in outcome.warning_lines for part in textwrap.wrap(line, 100)]
        lines += outcome.printed.splitlines()
        text = "".join(f"{line.rstrip()}\n" for line in lines)
        yield Result(text, next(iter(outcome.pictures), None), "\n".join(drawn))


def _describe(ax: Axes) -> str:
    """Give a chart's labels and the typical size of its data, which no font or machine alters."""
    series = [line.get_ydata() for line in ax.lines]
    series += [x.get_array() for x in ax.collections if x.get_array() is not None]
    series += [bars.datavalues for bars in ax.containers if isinstance(bars, BarContainer)]
    sizes = [np.ma.masked_invalid(np.ma.abs(np.ma.array(x, dtype=float))).mean() for x in series]
    return json.dumps([ax.get_xlabel(), ax.get_ylabel(), *(f"{float(x):.3f}" for x in sizes if x)])


def renew(page: Path, folder: Path) -> None:
    """Put the script's cells, their output and their charts in a page."""
    text = page.read_text("utf-8")
    cells = cells_of(STUDIES[page])
    with _in_scratch_folder():
        results = list(run_cells(STUDIES[page], folder))
    for block, cell, result in reversed(list(zip(blocks_of(text), cells, results, strict=True))):
        for part, new in (("output", result.text), ("code", cell)):
            if block[part] is not None:
                text = text[: block.start(part)] + new + text[block.end(part) :]
        if block["picture"] and result.picture:
            notes = PngInfo()
            notes.add_text(DRAWN, result.drawn)
            image = Image.open(io.BytesIO(result.picture))
            image.save(page.parent / block["picture"], pnginfo=notes, optimize=True)
    page.write_text(text, "utf-8")


@contextlib.contextmanager
def _in_scratch_folder() -> Iterator[None]:
    start = Path.cwd()
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        try:
            yield
        finally:
            os.chdir(start)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder that holds the data")
    parser.add_argument("--only", default="", help="a part of one page's name")
    arguments = parser.parse_args()
    for own_page in STUDIES:
        if arguments.only in own_page.name:
            renew(own_page, arguments.folder.resolve())
