"""Griffe extensions, for two things that the reference would otherwise show wrongly."""

import re
from itertools import groupby
from typing import Any

import griffe


class PreferFunctions(griffe.Extension):
    """Let `hglm.compare.table` mean the function, as in Python, and not the module of that name."""

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        """Replace each such module among the exports of a public subpackage."""
        for package in pkg.modules.values():
            if package.name not in (pkg.exports or ()):
                continue
            # Every target is found first, because the path to one may run through such a module.
            exported = (package[name] for name in map(str, package.exports or ()))
            targets = {x.name: _target(x) for x in exported if x.is_alias or x.is_module}
            for name, target in targets.items():
                package.members[name] = griffe.Alias(name, target, parent=package)


class KeepParametersTogether(griffe.Extension):
    """Show `a, b : type` as one entry. Griffe repeats its text for each, with the first's type."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        """Join the neighbouring parameters that have one description."""
        if not obj.docstring or "Parameters\n" not in obj.docstring.value:
            return
        for section in obj.docstring.parsed:
            if isinstance(section, griffe.DocstringSectionParameters):
                groups = groupby(section.value, lambda parameter: parameter.description)
                section.value = [_joined(list(group), obj.docstring.value) for _, group in groups]


def _target(member: Any) -> Any:
    return member.final_target if member.is_alias else member[member.name]


def _joined(group: list[griffe.DocstringParameter], text: str) -> griffe.DocstringParameter:
    """Make one entry, with its type as written. Griffe would read "a-b" as a subtraction."""
    names = ", ".join(parameter.name for parameter in group)
    written = re.search(rf"^{re.escape(names)} : (.*)", text, re.MULTILINE)
    annotation = written[1] if written else None
    return griffe.DocstringParameter(names, annotation=annotation, description=group[0].description)
