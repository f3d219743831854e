"""MkDocs hooks for the reference: links from public names, and the flags of the command line."""

import argparse
import html
import re
from collections.abc import Iterator
from typing import Any

from hglm.cli.parser import make_parser

_COMMANDS = "<!-- The site lists each command's arguments here. -->"
# The first branch passes over links, headings and blocks of code.
_NAME = re.compile(
    r"<(?P<tag>a|autoref|h\d|pre)\b.*?</(?P=tag)>|<code>(?P<name>hglm(?:\.\w+)+)</code>", re.DOTALL
)


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Describe the commands from their parser, so that the page cannot fall behind it."""
    if _COMMANDS not in markdown:
        return markdown
    # argparse has no public way to list a parser's arguments.
    commands = next(x for x in make_parser()._actions if isinstance(x, argparse._SubParsersAction))
    lines = (line for command in commands.choices.values() for line in _described(command))
    return markdown.replace(_COMMANDS, "\n".join(lines))


def on_page_content(content: str, **_: Any) -> str:
    """Link each name such as `hglm.fit` to its entry in the reference, if it has one."""
    return _NAME.sub(_linked, content)


def _linked(match: re.Match[str]) -> str:
    if not match["name"]:
        return match[0]
    return f'<autoref identifier="{match["name"]}" optional>{match[0]}</autoref>'


def _described(command: argparse.ArgumentParser) -> Iterator[str]:
    # The flags for reading a file are in a group of their own, which the page describes once.
    positionals, flags = (group._group_actions for group in command._action_groups[:2])
    flags = [flag for flag in flags if flag.dest != "help"]
    needed = [*positionals, *(flag for flag in flags if flag.required)]
    yield f"## {command.prog}\n\n{command.description}\n"
    yield f"```sh\n{command.prog} {' '.join(map(_usage, needed))} [flags]\n```\n"
    yield "| Argument | Meaning |\n|---|---|"
    for action in [*positionals, *flags]:
        meaning = html.escape(action.help or "", quote=False).replace("|", r"\|")
        yield f"| `{_usage(action)}` | {meaning} |"
    yield ""


def _usage(action: argparse.Action) -> str:
    """Write an argument as it is typed, such as `--on COLUMN ...`."""
    value = action.metavar or "|".join(action.choices or [action.dest.upper()])
    value = value if isinstance(value, str) else " ".join(value)
    shapes = {0: "", "?": f"[{value}]", "+": f"{value} ..."}
    return " ".join([*action.option_strings[:1], shapes.get(action.nargs, value)]).strip()
