"""Turning a file of each earlier format into the next. A step works on plain JSON values."""

from collections.abc import Callable
from typing import Any

from hglm.saving.upgrades.from_version_1 import from_version_1
from hglm.saving.upgrades.from_version_2 import from_version_2

#: By version, the step to the next.
UPGRADES: dict[int, Callable[[Any], Any]] = {1: from_version_1, 2: from_version_2}
