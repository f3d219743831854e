"""Run the Python blocks of the documentation, and the example scripts."""

import re
import runpy
import sys
import textwrap
from pathlib import Path

import matplotlib
import pytest

pytestmark = pytest.mark.filterwarnings("error::hglm.errors.DispersionWarning")

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(
    r"(?P<skip><!-- not run -->\s*)?^ *```python *\n(?P<code>.*?)^ *```", re.DOTALL | re.MULTILINE
)


def python_blocks(text):
    """Each block to run, padded with blank lines so that a traceback gives the page's line."""
    return [
        "\n" * text.count("\n", 0, match.start("code")) + textwrap.dedent(match["code"])
        for match in BLOCK.finditer(text)
        if not match["skip"]
    ]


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
    assert python_blocks("\n".join(lines)) == ["\na\n", "\n" * 13 + "d\n"]


@pytest.mark.parametrize("page", PAGES, ids=relative)
def test_page_runs(page):
    namespace = {"__name__": "__main__"}
    for block in PAGES[page]:
        exec(compile(block, str(page), "exec"), namespace)
    assert any(not name.startswith("__") for name in namespace), "the page's code defines nothing"


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=relative)
def test_example_runs(script, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out.strip() or any(tmp_path.iterdir())
