"""docs/api.md lists every public name, and links it to a page of the reference."""

import importlib
import re
from pathlib import Path
from types import ModuleType

import pytest

import hglm
from hglm.cli.parser import make_parser

DOCS = Path(__file__).resolve().parents[1] / "docs"
INDEX = (DOCS / "api.md").read_text("utf-8")
MODULES = ["compare", "credibility", "datasets", "errors", "sklearn"]
CLASSES = {"A fitted model": hglm.HGLMResults, "A tariff": hglm.Tariff}


def sections():
    """Map each heading of the index to the names in its tables, and each name to its link."""
    row = re.compile(r"^\| \[`([\w.]+)`\]\((\S+)\) \| \S", re.MULTILINE)
    return {
        re.match(r"[\[`]*([\w. ]+)", section)[1]: dict(row.findall(section))
        for section in re.split(r"^## ", INDEX, flags=re.MULTILINE)[1:]
    }


def documented():
    """Map each name that a page of the reference expands to that page."""
    return {
        name: f"reference/{page.name}"
        for page in (DOCS / "reference").glob("*.md")
        for name in re.findall(r"^::: (\S+)", page.read_text("utf-8"), re.MULTILINE)
    }


def test_the_reference_describes_and_expands_every_top_level_name():
    described = set().union(*sections().values())
    top_level = {name for name in documented() if name.count(".") == 1}
    assert top_level == {f"hglm.{name}" for name in [*hglm.__all__, "sklearn"]}
    for name in hglm.__all__:
        if isinstance(getattr(hglm, name), ModuleType):
            assert f"hglm.{name}" in sections()
        else:
            assert f"hglm.{name}" in described


@pytest.mark.parametrize("name", MODULES)
def test_the_reference_describes_every_member_of_a_module(name):
    module = importlib.import_module(f"hglm.{name}")
    assert set(sections()[module.__name__]) == set(module.__all__)


@pytest.mark.parametrize("heading", CLASSES)
def test_the_reference_describes_every_member_of_a_class(heading):
    members = {name for name in dir(CLASSES[heading]) if not name.startswith("_")}
    assert set(sections()[heading]) == members


def test_each_name_links_to_its_own_entry():
    pages = documented()
    owners = {f"hglm.{name}": f"hglm.{name}" for name in MODULES}
    owners |= {heading: f"hglm.{kind.__name__}" for heading, kind in CLASSES.items()}
    for heading, links in sections().items():
        for name, link in links.items():
            full = f"{owners[heading]}.{name}" if heading in owners else name
            assert link == (pages.get(full) or f"{pages[owners[heading]]}#{full}")


def test_the_command_line_s_page_has_every_command_and_every_flag_for_reading(capsys):
    page = (DOCS / "reference" / "command-line.md").read_text("utf-8")
    commands = re.findall(r"^    (\w+)  ", make_parser().format_help(), re.MULTILINE)
    assert re.findall(r"^\| \[`hglm (\w+)`", page, re.MULTILINE) == commands
    with pytest.raises(SystemExit):
        make_parser().parse_args(["fit", "--help"])
    reading = capsys.readouterr().out.partition("reading the data")[2]
    assert re.findall(r"^\| `(--.*?)`", page, re.MULTILINE) == re.findall(r"--\w+ \w+", reading)
