"""Run the documentation's Python blocks and the example scripts, and check the figures shown.

A page shows figures in two ways:

- A `text` block straight after a Python block is what that block prints. A line of `...` stands for
  any lines left out, and the width of spaces and rules does not count.
- A comment that starts with `about` gives, in order, the numbers that its statement prints, or that
  are in its value: `fit.scale  # about 2.0`.

Either way a figure must be the real number rounded to the digits shown.
"""

import ast
import contextlib
import io
import re
import runpy
import sys
import textwrap
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import matplotlib
import pytest

pytestmark = pytest.mark.filterwarnings("error::hglm.errors.DispersionWarning")

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(
    r"(?P<skip><!-- not run -->\s*)?^ *```python *\n(?P<code>.*?)^ *```"
    r"(?:\s*^ *```text *\n(?P<output>.*?)^ *```)?",
    re.DOTALL | re.MULTILINE,
)
ABOUT = re.compile(r"  # about (.*)")
NUMBER = re.compile(r"(?<![\w.])(-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?)")
# In units of the last digit shown: a half for rounding, and a little for other platforms.
TOLERANCE = Decimal("0.6")


class Block(NamedTuple):
    code: str
    output: str | None


def python_blocks(text):
    """Each block to run, padded with blank lines so that a traceback gives the page's line."""
    return [
        Block(
            "\n" * text.count("\n", 0, match.start("code")) + textwrap.dedent(match["code"]),
            match["output"],
        )
        for match in BLOCK.finditer(text)
        if not match["skip"]
    ]


def figures_agree(shown, printed):
    """Whether the numbers in one text are those in the other, rounded."""
    figures, numbers = (
        [Decimal(number.replace(",", "")) for number in NUMBER.findall(text.replace("−", "-"))]
        for text in (shown, printed)
    )
    return len(figures) == len(numbers) and all(
        abs(figure - number) <= TOLERANCE.scaleb(figure.as_tuple().exponent)
        for figure, number in zip(figures, numbers, strict=True)
    )


def lines_agree(shown, printed):
    def words(line):
        return re.sub(r"([-=])\1+", r"\1", NUMBER.sub("#", line)).split()

    return words(shown) == words(printed) and figures_agree(shown, printed)


def output_agrees(shown, printed):
    """Whether the lines shown are the lines printed, but for blank ones and those left out."""
    lines = [line for line in printed.splitlines() if line.strip()]
    # How many printed lines the shown ones so far can account for.
    ends = {0}
    for line in filter(str.strip, shown.splitlines()):
        if line.strip() == "...":
            ends = set(range(min(ends), len(lines) + 1))
        else:
            ends = {k + 1 for k in ends if k < len(lines) and lines_agree(line, lines[k])}
        if not ends:
            return False
    return len(lines) in ends


def run_block(block, namespace, page):
    """Run a block a statement at a time, and describe each figure of it that is wrong."""
    lines = block.code.splitlines()
    wrong = []
    output = ""
    n_checked = 0
    for statement in ast.parse(block.code, page).body:
        value = None
        with contextlib.redirect_stdout(io.StringIO()) as stream:
            if isinstance(statement, ast.Expr):
                value = eval(compile(ast.Expression(statement.value), page, "eval"), namespace)
            else:
                exec(compile(ast.Module([statement], []), page, "exec"), namespace)
        output += stream.getvalue()
        if comments := ABOUT.findall("\n".join(lines[statement.lineno - 1 : statement.end_lineno])):
            n_checked += len(comments)
            found = stream.getvalue() if value is None else str(value)
            if not figures_agree(" ".join(comments), found):
                wrong.append(f"{page}:{statement.end_lineno} shows {comments}, but gives {found}")
    if n_checked != len(ABOUT.findall(block.code)):
        wrong.append(f"{page}:{len(lines)} has an `about` comment that is beside no statement")
    if block.output is not None and not output_agrees(block.output, output):
        wrong.append(f"{page}:{len(lines)} shows\n{block.output}\nbut prints\n{output}")
    return wrong


def relative(path):
    return path.relative_to(ROOT).as_posix()


PAGES = {
    page: blocks
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if (blocks := python_blocks(page.read_text(encoding="utf-8")))
}


@pytest.fixture(autouse=True)
def scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


def test_blocks_are_found_unless_marked():
    lines = ["```python", "a", "```", "<!-- not run -->", "", "```python", "b", "```"]
    lines += ["```sh", "c", "```", "- item", "  ```python", "  d", "  ```"]
    assert python_blocks("\n".join(lines)) == [("\na\n", None), ("\n" * 13 + "d\n", None)]


@pytest.mark.parametrize(
    ("code", "output", "right"),
    [
        ("print(2.04)  # about 2.0", None, True),
        ("print(2.04)  # about 2.00", None, False),
        ("-2.04  # about 2.0", None, False),
        ("1234.4, 3.14e-5  # about 1,234 and 3.1e-5", None, True),
        ("3.24e-5  # about 3.1e-5", None, False),
        ("for k in (1, 2):\n    print(k / 3)  # about 0.33, then 0.67", None, True),
        ("x = 2.0  # about 2.0", None, False),
        ("print('a  1.26')", "a 1.3", True),
        ("print('a  1.26')", "a 1.4", False),
        ("print('a  1.26')", "b 1.3", False),
        ("print(1); print(2); print(3)", "1\n...\n3", True),
        ("print(1); print(2); print(3)", "1\n3", False),
        ("print(1); print(2); print(3)", "1\n2", False),
    ],
)
def test_a_figure_must_be_the_rounded_number(code, output, right):
    text = f"```python\n{code}\n```\n" + (f"\n```text\n{output}\n```\n" if output else "")
    (block,) = python_blocks(text)
    assert (run_block(block, {}, "page") == []) == right


@pytest.mark.parametrize("page", PAGES, ids=relative)
def test_a_page_runs_and_shows_its_real_figures(page):
    namespace = {"__name__": "__main__"}
    wrong = [fault for block in PAGES[page] for fault in run_block(block, namespace, str(page))]
    assert not wrong, "\n".join(wrong)
    assert any(not name.startswith("__") for name in namespace), "the page's code defines nothing"


# One that takes a folder of data has its test in test_reference_cases.py.
SCRIPTS = [
    x for x in sorted((ROOT / "examples").glob("*.py")) if "FOLDER" not in x.read_text("utf-8")
]


@pytest.mark.parametrize("script", SCRIPTS, ids=relative)
def test_example_runs(script, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out.strip() or any(tmp_path.iterdir())
