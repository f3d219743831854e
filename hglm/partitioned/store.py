"""The partitions of a Dask DataFrame as `Parts`.

Each partition is prepared once and kept on its worker's disk. A pass is one task for each thread,
which sends back one result however many partitions it has. Whatever is lost is built again.
"""

import sys
import uuid
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial, reduce
from operator import iadd
from typing import Any

import dask
import numpy as np

from hglm.errors import DataError
from hglm.linalg.machine import available_cores
from hglm.linalg.parts import Parts
from hglm.partitioned import disk
from hglm.partitioned.disk import Outcome, Stage

# A pass is repeated when stored partitions are lost, but not for ever on a failing cluster.
_MOST_ATTEMPTS = 5
# The effects travel with each task. Scattered instead, they would be lost with a worker.
_QUIET = {"distributed.admin.large-graph-warning-threshold": "1 TB"}


@dataclass(frozen=True)
class Partitions(Parts[Any]):
    """The partitions of a table after some steps, which run when a result is next needed."""

    store: "_Store"
    stages: tuple[Stage, ...]

    @classmethod
    def of(cls, table: Any, step: Callable[[Any], Any]) -> "Partitions":
        """Start from a Dask DataFrame."""
        return cls(_Store(table), (Stage(step),))

    def map(self, step: Callable[[Any], Any]) -> "Partitions":
        """Add a step."""
        return Partitions(self.store, (*self.stages, Stage(step)))

    def reduce(self, function: Callable[[Any], Any], combine: Any = iadd) -> Any:
        """Make a pass. It gives None if no partition has rows."""
        try:
            results = self.store.visit(self.stages, function, combine)
        except BaseException:
            self.release()
            raise
        return reduce(combine, results) if results else None

    def release(self) -> None:
        """Delete the files."""
        self.store.clear()


class _Store:
    """Knows which stage is on disk, and on which worker each partition is."""

    def __init__(self, table: Any) -> None:
        self._sources = table.to_delayed()
        self._folder = f"hglm-{uuid.uuid4().hex}"
        self._stored: Stage | None = None
        self._homes: dict[int, str | None] = {}
        self._fingerprints: dict[int, Any] = {}
        weakref.finalize(self, _remove, self._folder, wait=False)

    def clear(self) -> None:
        self._stored = None
        _remove(self._folder, wait=True)

    def visit(self, stages: Sequence[Stage], function: Any, combine: Any) -> list[Any]:
        """Give the result of each share of the partitions, in a fixed order."""
        if self._stored is None or self._stored not in stages:
            self._build(range(len(self._sources)), stages)
            self._stored = stages[-1]
        stored = self._stored.name
        later = stages[stages.index(self._stored) + 1 :]
        for _ in range(_MOST_ATTEMPTS):
            shares = self._shares()
            tasks = [
                partial(disk.visit, self._folder, share, stored, later, function, combine)
                for share in shares
            ]
            outcomes = _run(tasks, [self._homes[share[0]] for share in shares])
            for share, outcome in zip(shares, outcomes, strict=True):
                self._homes |= dict.fromkeys(share, outcome.worker)
            if not (lacking := [k for outcome in outcomes for k in outcome.lacking]):
                self._stored = stages[-1]
                return [outcome.result for outcome in outcomes if outcome.result is not None]
            self._build(lacking, stages)
        raise OSError("The workers keep losing the temporary files of their partitions.")

    def _build(self, numbers: Sequence[int], stages: Sequence[Stage]) -> None:
        recipe = dask.delayed(partial(disk.build, folder=self._folder, stages=stages))
        with dask.config.set(_QUIET if _client() else {}):
            outcomes = dask.compute(*(recipe(self._sources[k], k=k) for k in numbers))
        for k, outcome in zip(numbers, _checked(outcomes), strict=True):
            if self._fingerprints.setdefault(k, outcome.result) != outcome.result:
                raise DataError(
                    f"Partition {k} has changed since it was first read. The table must give the "
                    "same rows each time that it is computed."
                )
            self._homes[k] = outcome.worker

    def _shares(self) -> list[list[int]]:
        """Divide each worker's partitions among its threads."""
        client = _client()
        by_home = dict[str | None, list[int]]()
        threads = client.nthreads() if client else {}
        for k, home in sorted(self._homes.items()):
            by_home.setdefault(home, []).append(k)
        local = dask.config.get("num_workers", None) or available_cores()
        return [
            share.tolist()
            for home, own in by_home.items()
            for share in np.array_split(own, min(len(own), threads.get(home, local)))
        ]


def _run(tasks: Sequence[Callable[[], Outcome]], homes: Sequence[str | None]) -> Sequence[Outcome]:
    if (client := _client()) is None:
        return _checked(dask.compute(*(dask.delayed(task, _key())() for task in tasks)))
    with dask.config.set(_QUIET):
        futures = [
            client.submit(task, key=_key(), workers=home, allow_other_workers=bool(home))
            for task, home in zip(tasks, homes, strict=True)
        ]
    return _checked(client.gather(futures))


def _key() -> str:
    return f"hglm-pass-{uuid.uuid4().hex}"


def _checked(outcomes: Sequence[Outcome]) -> Sequence[Outcome]:
    for outcome in outcomes:
        if outcome.error:
            raise outcome.error
    return outcomes


def _client() -> Any:
    """Give the active client of a cluster, if there is one."""
    with suppress(KeyError, ValueError):
        return sys.modules["distributed"].get_client()
    return None


def _remove(folder: str, wait: bool) -> None:
    """Delete a folder everywhere. A finaliser cannot wait: it may be on the client's thread."""
    disk.remove(folder)
    if (client := _client()) and client.status == "running":
        with suppress(OSError, RuntimeError):
            if wait:
                client.run(disk.remove, folder, on_error="ignore")
            else:
                client.loop.add_callback(client.run, disk.remove, folder, on_error="ignore")
