"""A Griffe extension for public functions that have the name of the module that defines them.

In Python `hglm.compare.table` is the function, but Griffe reads the files and finds the module.
"""

from typing import Any

import griffe


class PreferFunctions(griffe.Extension):
    """Let an exported name mean the function, as it does in Python."""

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


def _target(member: Any) -> Any:
    return member.final_target if member.is_alias else member[member.name]
