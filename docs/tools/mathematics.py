"""An MkDocs hook that turns LaTeX into MathML, which a browser draws with no script or network."""

import html
import logging
import re
from typing import Any

from markdown import Extension, Markdown
from markdown.inlinepatterns import InlineProcessor
from math_core import LatexError, LatexToMathML
from mkdocs.plugins import event_priority

# A formula touches both of its dollar signs, and no letter or digit touches them from outside. So
# "$5 to $10" and "$5-$10" are money. \x02 is where Markdown has already set a code span aside.
_INLINE = r"(?<![\\\w$])\$(?!\s)(?P<latex>(?:\\.|[^\\$\x02])+)(?<!\s)\$(?![\w$])"
_DISPLAYED = r"(?<!\\)\$\$(?P<latex>[^$\x02]+)\$\$"
_TAG = re.compile(r"\\tag\{(\w+)\}")
# After code spans (190), and before backslash escapes (180).
_PRIORITY = 185

_log = logging.getLogger("mkdocs.hooks.mathematics")


@event_priority(100)  # Before mkdocstrings takes its copy of the extensions.
def on_config(config: Any) -> None:
    """Read `$...$`, `$$...$$` and `math` fences, in pages and in docstrings."""
    config.markdown_extensions.append(_Dollars())
    fences = config.mdx_configs.setdefault("pymdownx.superfences", {})
    fence = {"name": "math", "class": "math", "format": _fence}
    fences.setdefault("custom_fences", []).append(fence)


class _Dollars(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.ESCAPED_CHARS.append("$")
        md.inlinePatterns.register(_Formula(_DISPLAYED, md), "displayed-math", _PRIORITY + 1)
        md.inlinePatterns.register(_Formula(_INLINE, md), "inline-math", _PRIORITY)


class _Formula(InlineProcessor):
    def handleMatch(self, match: re.Match[str], data: str) -> tuple[str, int, int]:
        latex = match["latex"]
        markup = _equation(latex) if match[0].startswith("$$") else _mathml(latex, displayed=False)
        return self.md.htmlStash.store(markup), *match.span()


def _fence(source: str, *_: Any, **__: Any) -> str:
    return _equation(source)


def _equation(latex: str) -> str:
    """Set an equation on its own line. Its number stays in view if the equation must scroll."""
    formula = _mathml(_TAG.sub("", latex), displayed=True)
    number = f"<span>({tag[1]})</span>" if (tag := _TAG.search(latex)) else ""
    return f'<div class="equation"><div>{formula}</div>{number}</div>'


def _mathml(latex: str, displayed: bool) -> str:
    try:
        return LatexToMathML().convert_with_local_state(latex, displaystyle=displayed)
    except LatexError as error:
        _log.warning("This formula cannot be read: %s\n%s", latex, error)
        return f"<code>{html.escape(latex)}</code>"
