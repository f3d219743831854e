"""Imports point down the layers of docs/code-map.md."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_imports_point_down():
    table = (ROOT / "docs" / "code-map.md").read_text(encoding="utf-8").split("##")[0]
    rows = [re.findall(r"`(\w+)", x.split("|")[1]) for x in table.splitlines() if x[:3] == "| `"]
    depth = {name: k for k, row in enumerate(rows) for name in row} | {"_typing": len(rows)}
    for path in (ROOT / "hglm").rglob("*.py"):
        layer = path.relative_to(ROOT / "hglm").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            package, *inner = (getattr(node, "module", None) or "").split(".")
            if package == "hglm" and inner and not layer.startswith("__"):
                assert depth[inner[0]] >= depth[layer], (path, node.module)
            assert package != "formulaic" or layer == "formula", path
