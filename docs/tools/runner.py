"""Find a page's Python examples, and run them as a notebook would.

The site (outputs.py), the tests (tests/test_docs.py) and preview.py all run them through here.
"""

import ast
import contextlib
import io
import re
import textwrap
import warnings
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.artist import Artist

# An example, with the copies of its output that a page may keep for readers on a git host.
BLOCK = re.compile(
    r"(?:<!-- (?P<mark>not run|warns) -->\s*)?"
    r"^(?P<indent> *)```python *\n(?P<code>.*?)^ *```"
    r"(?:\s*^ *```text *\n(?P<output>.*?)^ *```)?"
    r"(?:\s*^ *!\[(?P<caption>[^\]]*)\]\((?P<picture>[^)]*)\))?",
    re.DOTALL | re.MULTILINE,
)
DOTS_PER_INCH = 160
# The same on every terminal, so that a page's copy of a table does not depend on who made it.
_PANDAS = {"display.width": 100, "display.max_columns": 30, "display.max_rows": 30}


class Statement(NamedTuple):
    """What one statement of an example printed, and its value if it is an expression."""

    node: ast.stmt
    printed: str
    value: Any


@dataclass
class Outcome:
    """All that an example gave. Its pictures are PNG files."""

    statements: list[Statement] = field(default_factory=list)
    warned: list[Warning] = field(default_factory=list)
    pictures: list[bytes] = field(default_factory=list)

    @property
    def printed(self) -> str:
        """What it printed."""
        return "".join(statement.printed for statement in self.statements)

    @property
    def value(self) -> Any:
        """What to show for its last statement, or None. A result is shown by its summary."""
        value = self.statements[-1].value if self.statements else None
        if _is_chart(value):
            return None
        is_table = isinstance(value, pd.DataFrame | pd.Series)
        return value.summary() if not is_table and hasattr(value, "summary") else value

    @property
    def text(self) -> str:
        """What it printed and then its value, as a page's `text` block has them."""
        with _table_options():
            return self.printed + ("" if self.value is None else f"{self.value}\n")

    @property
    def warning_lines(self) -> list[str]:
        """Each distinct warning, after the name of its class."""
        return list(dict.fromkeys(f"{type(x).__name__}: {x}" for x in self.warned))


def code_of(block: re.Match[str]) -> str:
    """Give a block's code, after enough blank lines that a traceback has the page's line."""
    return "\n" * block.string.count("\n", 0, block.start("code")) + textwrap.dedent(block["code"])


def blocks_to_run(text: str) -> list[re.Match[str]]:
    """Find the examples of a page."""
    return [block for block in BLOCK.finditer(text) if block["mark"] != "not run"]


def run(code: str, namespace: dict[str, Any], page: str) -> Outcome:
    """Run an example a statement at a time, and then collect and close its figures."""
    plt.switch_backend("Agg")
    outcome = Outcome()
    with warnings.catch_warnings(record=True) as caught, _table_options():
        warnings.simplefilter("always")
        # Python hides these from users.
        for hidden in (DeprecationWarning, PendingDeprecationWarning, ResourceWarning):
            warnings.simplefilter("ignore", hidden)
        try:
            for node in ast.parse(code, page).body:
                outcome.statements.append(_run_statement(node, namespace, page))
            outcome.pictures = [_picture(number) for number in plt.get_fignums()]
        finally:
            plt.close("all")
    outcome.warned = [record.message for record in caught]
    return outcome


def _run_statement(node: ast.stmt, namespace: dict[str, Any], page: str) -> Statement:
    value = None
    with contextlib.redirect_stdout(io.StringIO()) as stream:
        if isinstance(node, ast.Expr):
            value = eval(compile(ast.Expression(node.value), page, "eval"), namespace)
        else:
            exec(compile(ast.Module([node], []), page, "exec"), namespace)
    return Statement(node, stream.getvalue(), value)


def _picture(number: int) -> bytes:
    file = io.BytesIO()
    plt.figure(number).savefig(file, format="png", dpi=DOTS_PER_INCH, bbox_inches="tight")
    return file.getvalue()


def _is_chart(value: Any) -> bool:
    """Tell whether a value is only a part of a figure, or several, as a plot returns."""
    if isinstance(value, np.ndarray):
        value = list(value.flat)
    if isinstance(value, list | tuple) and value:
        value = value[0]
    return isinstance(value, Artist)


def _table_options() -> contextlib.AbstractContextManager[None]:
    return pd.option_context(*(part for option in _PANDAS.items() for part in option))
