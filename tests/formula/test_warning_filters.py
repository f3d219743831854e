"""The library leaves the warning filters alone: they are shared by every thread."""

import re
from pathlib import Path

import hglm


def test_no_module_changes_the_filters():
    package = Path(hglm.__file__).parent
    changes = re.compile(r"\b(catch_warnings|simplefilter|filterwarnings|resetwarnings)\(")
    found = {
        path.relative_to(package).parts[0].removesuffix(".py")
        for path in package.rglob("*.py")
        if changes.search(path.read_text(encoding="utf-8"))
    }
    assert found <= {"cli"}  # The command line owns its process.
