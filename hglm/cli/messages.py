"""One-line messages on standard error, in the command line's own words."""

import re
import sys
from typing import Any

#: Keywords of the library that are flags too, in the groups in which they are passed on.
READING = ("sheet", "encoding", "sep", "decimal", "header", "text")
CLAIMS = ("scale", "cap", "rebalance")
MODEL = ("family", "power", "weights", "exposure", "method", "missing")
_FORMULAS = ("dispersion", "inflation", "hurdle")
_OTHERS = (
    "offset",
    "integration",
    "random",
    "restrict",
    "ddf",
    "intervals",
    "solver",
    "which",
    *_FORMULAS,
)


def say(kind: str, message: Any) -> None:
    """Print one line, with the keywords that it names written as flags."""
    line = (str(message) or type(message).__name__).splitlines()[0]
    names = "|".join([*READING, *MODEL, *CLAIMS, *_OTHERS])
    line = line.replace("rebalance=True", "--rebalance")
    line = line.replace("Pass total=", "Give --rebalance a total")
    line = line.replace("Pass response=", "Give --response")
    line = re.sub(rf" ({names})=(?:\[?('[^']*')\]?)?", _as_flag, line)
    print(f"hglm: {kind}: {line}", file=sys.stderr)


def _as_flag(keyword: re.Match[str]) -> str:
    spaced = keyword[2] or keyword.string[keyword.end() :][:1].isalnum()
    return f" --{keyword[1]}{' ' * bool(spaced)}{keyword[2] or ''}"
