"""Each equation of docs/derivation.md has one function, which cites it."""

import importlib
import re
from operator import attrgetter
from pathlib import Path

PAGE = (Path(__file__).parents[2] / "docs" / "derivation.md").read_text(encoding="utf-8")


def test_every_equation_has_a_function_that_gives_its_number():
    listed = re.findall(r"^\| (\d+) \| `(\S+)\.py` \| `(\S+)` \|$", PAGE, re.MULTILINE)
    numbers = re.findall(r"\\tag\{(\d+)\}", PAGE)
    assert numbers == [str(k + 1) for k in range(len(listed))] == [row[0] for row in listed]
    for number, path, name in listed:
        dotted = f"solver/{path}".replace("solver/../", "").replace("/", ".")
        module = importlib.import_module(f"hglm.{dotted}")
        assert f"equation ({number})" in attrgetter(name)(module).__doc__
