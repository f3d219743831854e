"""An MkDocs hook that reads a table as a git host does."""

import re
from typing import Any

_CELL = re.compile(r"<(t[dh])\b.*?</\1>", re.DOTALL)


def on_page_content(content: str, **_: Any) -> str:
    """Drop the backslash that a git host needs before a bar in a cell's code, as in a formula."""
    return _CELL.sub(lambda cell: cell[0].replace("\\|", "|"), content)
