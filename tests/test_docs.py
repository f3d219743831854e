"""Run the documentation's Python blocks and the example scripts, and check the figures shown.

A page shows figures in two ways, which docs/contributing.md describes for authors:

- A `text` block straight after a Python block is that block's output. A line of `...` stands for
  any lines left out, and the width of spaces and rules does not count.
- A comment that starts with `about` gives, in order, the numbers that its statement prints, or that
  are in its value: `fit.scale  # about 2.0`.

Either way a figure must be the real number rounded to the digits shown. A decimal that is copied
in full may differ in its last digits, as it does from one platform to another.
"""

import re
import runpy
import sys
from decimal import Decimal
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from docs.tools import runner
from docs.tools.preview import preview
from hglm.errors import HGLMWarning

pytestmark = pytest.mark.filterwarnings("error::hglm.errors.DispersionWarning")

ROOT = Path(__file__).resolve().parents[1]
ABOUT = re.compile(r"  # about (.*)")
NUMBER = re.compile(r"(?<![\w.])(-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?)")
# In units of the last digit shown: a half for rounding, and a little for other platforms.
TOLERANCE = Decimal("0.6")
# A decimal that is copied in full may be off by one in its last digit, or by this share.
COPIED_TOLERANCE = Decimal("1e-4")


def figure_agrees(figure, number):
    last_place = figure.as_tuple().exponent
    unit = Decimal(1).scaleb(last_place)
    if last_place < 0 and last_place == number.as_tuple().exponent:
        return abs(figure - number) <= max(unit, COPIED_TOLERANCE * abs(number))
    return abs(figure - number) <= TOLERANCE * unit


def figures_agree(shown, printed):
    """Whether the numbers in one text are those in the other, rounded."""
    figures, numbers = (
        [Decimal(number.replace(",", "")) for number in NUMBER.findall(text.replace("−", "-"))]
        for text in (shown, printed)
    )
    return len(figures) == len(numbers) and all(map(figure_agrees, figures, numbers))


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


def wrong_comments(code, outcome):
    """Describe each `about` comment that its statement does not bear out."""
    lines = code.splitlines()
    n_checked = 0
    for node, printed, value in outcome.statements:
        if comments := ABOUT.findall("\n".join(lines[node.lineno - 1 : node.end_lineno])):
            n_checked += len(comments)
            found = printed if value is None else str(value)
            if not figures_agree(" ".join(comments), found):
                yield f"shows {comments}, but gives {found}"
    if n_checked != len(ABOUT.findall(code)):
        yield "has an `about` comment that is beside no statement"


def run_block(block, namespace, page):
    """Run a block, and describe each thing that its page says of it wrongly."""
    code = runner.code_of(block)
    outcome = runner.run(code, namespace, page)
    wrong = list(wrong_comments(code, outcome))
    if block["output"] is not None and not output_agrees(block["output"], outcome.text):
        wrong.append(f"shows\n{block['output']}\nbut gives\n{outcome.text}")
    if block["picture"] and not outcome.pictures:
        wrong.append("has a picture straight after it, but draws none")
    warns = any(isinstance(x, HGLMWarning | RuntimeWarning) for x in outcome.warned)
    if warns != (block["mark"] == "warns"):
        wrong.append(f"has the mark {block['mark']}, and the warnings {outcome.warning_lines}")
    return [f"The block that ends at {page}:{len(code.splitlines())} {fault}" for fault in wrong]


def relative(path):
    return path.relative_to(ROOT).as_posix()


PAGES = {
    page: blocks
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if (blocks := runner.blocks_to_run(page.read_text(encoding="utf-8")))
}


@pytest.fixture(autouse=True)
def scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    plt.close("all")
    yield
    plt.close("all")


def passes(text):
    (block,) = runner.blocks_to_run(text)
    return run_block(block, {}, "page") == []


def test_blocks_are_found_unless_marked():
    lines = ["```python", "a", "```", "<!-- not run -->", "", "```python", "b", "```"]
    lines += ["```sh", "c", "```", "- item", "  ```python", "  d", "  ```"]
    blocks = runner.blocks_to_run("\n".join(lines))
    assert list(map(runner.code_of, blocks)) == ["\na\n", "\n" * 13 + "d\n"]


@pytest.mark.parametrize("marked", [True, False])
@pytest.mark.parametrize("warns", [True, False])
def test_a_block_warns_only_if_it_is_marked_so(marked, warns):
    code = f"import warnings\nif {warns}: warnings.warn('Look', RuntimeWarning)"
    assert passes("<!-- warns -->\n" * marked + f"```python\n{code}\n```") == (marked == warns)


@pytest.mark.parametrize("draws", [True, False])
def test_a_picture_after_a_block_must_be_drawn_by_it(draws):
    code = f"import matplotlib.pyplot as plt\nif {draws}: plt.plot([1, 2])"
    assert passes(f"```python\n{code}\n```\n\n![A line](line.png)") == draws


def test_the_preview_renews_whole_copies_of_output_only_when_asked(tmp_path, capsys):
    code = "import matplotlib.pyplot as plt\nplt.plot([1, 2])\nprint('sum')\n1 + 2"
    template = f"```python\n{code}\n```\n\n```text\n%s```\n\n![A line](line.png)\n"
    template += "```python\nprint(1); print(2)\n```\n```text\n1\n...\n```\n"
    (page := tmp_path / "page.md").write_text(template % "")
    preview(page, write=False)
    assert "sum\n3\n" in capsys.readouterr().out
    assert page.read_text() == template % ""
    assert list(tmp_path.iterdir()) == [page]
    preview(page, write=True)
    assert page.read_text() == template % "sum\n3\n"
    assert (tmp_path / "line.png").read_bytes().startswith(b"\x89PNG")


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
        ("print('a  1.26')", "a 1.27", True),
        ("print('a  1.26')", "a 1.28", False),
        ("print(126)", "127", False),
        ("1000.123456", "1000.198765", True),
        ("1000.123456", "1000.298765", False),
        ("1; print(2); 3", "2\n3", True),
        ("print(1); print(2); print(3)", "1\n...\n3", True),
        ("print(1); print(2); print(3)", "1\n3", False),
        ("print(1); print(2); print(3)", "1\n2", False),
    ],
)
def test_a_figure_must_be_the_rounded_number(code, output, right):
    text = f"```python\n{code}\n```\n" + (f"\n```text\n{output}\n```\n" if output else "")
    assert passes(text) == right


@pytest.mark.parametrize("page", PAGES, ids=relative)
def test_a_page_runs_and_shows_its_real_figures(page):
    namespace = {"__name__": "__main__"}
    wrong = [fault for block in PAGES[page] for fault in run_block(block, namespace, str(page))]
    assert not wrong, "\n".join(wrong)
    assert any(not name.startswith("__") for name in namespace), "the page's code defines nothing"


# One that takes a folder of data has its test in test_case_studies.py.
SCRIPTS = [
    x for x in sorted((ROOT / "examples").glob("*.py")) if "FOLDER" not in x.read_text("utf-8")
]


@pytest.mark.parametrize("script", SCRIPTS, ids=relative)
def test_example_runs(script, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out.strip() or any(tmp_path.iterdir())
