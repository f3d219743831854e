"""A pytest plugin that keeps a part of every test file, for the run with the oldest versions."""

from collections import Counter
from pathlib import Path

import pytest

_ONE_IN = 8


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    """Keep each file's first test and every eighth after it, and those that are marked `oldest`."""
    seen = Counter[Path]()
    kept, left = [], []
    for item in items:
        wanted = seen[item.path] % _ONE_IN == 0 or item.get_closest_marker("oldest")
        (kept if wanted else left).append(item)
        seen[item.path] += 1
    config.hook.pytest_deselected(items=left)
    items[:] = kept
