"""The site's hooks, on a small site that is built with the manual's own settings."""

import logging
import re
from pathlib import Path

import pytest

pytest.importorskip("mkdocs", reason="needs the docs extra")

from mkdocs.commands.build import build
from mkdocs.config import load_config
from mkdocs.exceptions import Abort

ROOT = Path(__file__).resolve().parents[1]

EXAMPLES = """
```python
from pathlib import Path
import matplotlib.pyplot as plt, pandas as pd, warnings
Path("note.txt").write_text("kept")
number = 6 * 7
```

<!-- warns -->
```python
print("<b>", number, Path("note.txt").read_text())
warnings.warn("Thin " + "levels")
pd.DataFrame({"premium": [number + 0.5]})
```

```text
a stale copy
```

```python
print("This is one of the long notes under a summary.")
print(*range(12), sep="  ")
plt.plot([1, 2])
```

![A rising line](stale.png)

<!-- not run -->
```python
1 / 0
```

```text
a kept copy
```
"""
OTHER_PAGE = """
```python
import os
"number" in globals(), os.listdir()
```
"""
MATHEMATICS = r"""
Inline $a_i * b_i$ and $\lambda$.

It costs $1,000 or $2,000, $5-$10, US$3 and 4$, or \$x\$. Match `^a$|^b$`, `m$fixef` or `m$ranef`.

$$
x^2
$$

```math
\frac{1}{2} \tag{7}
```

::: documented.mean
"""
REFERENCE = """
`hglm.load` has an entry, `hglm.fit` has none, and [`hglm.load`](first.md) is a link already.

<!-- The site lists each command's arguments here. -->

| Term |
|---|
| `(1 \\| g)` |

::: hglm.load
::: hglm.compare.table
::: hglm.credibility.additive
"""


def build_site(folder, pages):
    """Build some pages strictly, and give the body of each."""
    (folder / "docs").mkdir()
    for name, text in pages.items():
        (folder / "docs" / f"{name}.md").write_text(text, "utf-8")
    config = load_config(
        str(ROOT / "mkdocs.yml"),
        docs_dir=str(folder / "docs"),
        site_dir=str(folder / "site"),
        nav=[f"{name}.md" for name in pages],
        use_directory_urls=False,
        strict=True,
    )
    build(config)
    built = {name: (folder / "site" / f"{name}.html").read_text("utf-8") for name in pages}
    return {name: re.search("<article.*</article>", x, re.DOTALL)[0] for name, x in built.items()}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    (folder / "documented.py").write_text('def mean():\n    r"""Give $\\mu_j$."""\n')
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("HGLM_EXAMPLES", raising=False)
        patch.syspath_prepend(folder)
        pages = {"first": EXAMPLES, "other": OTHER_PAGE, "math": MATHEMATICS, "names": REFERENCE}
        return build_site(folder, pages)


def test_an_example_shows_its_warning_its_printing_and_its_table(site):
    assert "UserWarning: Thin levels" in site["first"]
    assert "<pre>&lt;b&gt; 42 kept</pre>" in site["first"]
    assert "<td>42.5</td>" in site["first"]


def test_only_sentences_may_wrap(site):
    sentence = "This is one of the long notes under a summary."
    assert re.findall('class="sentence">(.*?)<', site["first"]) == [sentence]


def test_a_chart_is_shown_as_a_picture_under_the_copy_s_caption(site):
    assert re.search('<img alt="A rising line" [^>]*src="data:image/png', site["first"])
    assert "Line2D" not in site["first"]


def test_fresh_output_replaces_the_copies_unless_the_example_is_not_run(site):
    assert "stale" not in site["first"]
    assert "a kept copy" in site["first"]


def test_each_page_has_its_own_variables_and_folder(site):
    assert "<pre>(False, [])</pre>" in site["other"]


def test_formulas_become_mathml_in_pages_and_docstrings(site):
    assert site["math"].count("<math>") == 3
    assert site["math"].count('<math display="block">') == 2
    assert "<msub><mi>μ</mi><mi>j</mi></msub>" in site["math"]
    assert "<span>(7)</span>" in site["math"]


def test_money_and_code_are_not_mathematics(site):
    assert "$1,000 or $2,000, $5-$10, US$3 and 4$, or $x$." in site["math"]
    assert "<code>^a$|^b$</code>, <code>m$fixef</code> or <code>m$ranef</code>" in site["math"]


def test_a_public_name_links_to_its_entry(site):
    links = re.findall('href="([^"]*)"><code>(hglm.*?)</code>', site["names"])
    assert links == [("#hglm.load", "hglm.load"), ("first.html", "hglm.load")]


def test_a_bar_in_a_table_is_shown_as_it_is_typed(site):
    assert "<td><code>(1 | g)</code></td>" in site["names"]
    assert 'such as "y ~ x + (1 | group)"</td>' in site["names"]


def test_a_function_with_its_module_s_name_is_described_as_the_function(site):
    heading = re.search('id="hglm.compare.table".*?</h1>', site["names"], re.DOTALL)[0]
    assert "doc-symbol-function" in heading


def test_parameters_that_share_a_description_share_an_entry(site):
    assert "<code>data, weights, exposure, missing, context</code>" in site["names"]


def test_a_parameter_s_choices_are_shown_as_written(site):
    assert re.search("<code>{[^<]*least-squares[^<]*}</code>", site["names"])


@pytest.mark.parametrize(
    "usage", ["--on COLUMN ...", "--missing drop|raise|level", "--rebalance [TOTAL]", "--quiet"]
)
def test_the_commands_flags_are_listed_as_they_are_typed(site, usage):
    assert f"<td><code>{usage}</code></td>" in site["names"]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [("```python\n1 / 0\n```", "ZeroDivisionError"), (r"$\lamda$", "cannot be read")],
)
def test_a_fault_fails_the_strict_build(text, complaint, tmp_path, caplog, monkeypatch):
    monkeypatch.delenv("HGLM_EXAMPLES", raising=False)
    with caplog.at_level(logging.WARNING), pytest.raises(Abort):
        build_site(tmp_path, {"index": text})
    assert complaint in caplog.text


def test_the_examples_can_be_left_out(tmp_path, monkeypatch):
    monkeypatch.setenv("HGLM_EXAMPLES", "none")
    page = "```python\n1 / 0\n```\n\n```text\na copy\n```"
    assert "a copy" in build_site(tmp_path, {"index": page})["index"]
