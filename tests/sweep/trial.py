"""A fitted case, as the invariants see it, and the record of what they find."""

import traceback
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import pandas as pd

import hglm
from hglm.errors import ConvergenceWarning, HGLMError, SeparationWarning

from .invariants.agreement import means
from .limits import is_meant

WRONG = "silently wrong"
CRASHED = "crashed"
WRONGLY_REFUSED = "wrongly refused"
REFUSED = "refused at a known limit"
METHOD_REFUSED = "with a method refused at a known limit"
UNCONVERGED = "with a fit or refit that warned of no sound estimate"
STOPPED = "stopped at the time limit"
FAILURES = (WRONG, CRASHED, WRONGLY_REFUSED)
KINDS = (*FAILURES, REFUSED, METHOD_REFUSED, UNCONVERGED, STOPPED)


class Finding(NamedTuple):
    kind: str
    where: str
    detail: str

    def __str__(self):
        return f"{self.kind} in {self.where}: {self.detail}"


class UnsoundRefit(Exception):
    """A refit warned that it has no proper estimate, so there is nothing to compare."""


def is_sound(warned):
    return warned.isdisjoint({ConvergenceWarning, SeparationWarning})


class Trial:
    def __init__(self, case, folder):
        self.case = case
        self.data = case.data
        self.folder = Path(folder)
        self.findings = []
        self.fit = None
        self.warned = set()
        self._steps = []

    @contextmanager
    def step(self, name):
        """Record what goes wrong in a block and go on, so that one finding hides no other."""
        self._steps.append(name)
        try:
            yield
        except Exception as error:
            self.findings.append(
                Finding(self._kind(error), ", ".join(self._steps), describe(error))
            )
        finally:
            self._steps.pop()

    def _kind(self, error):
        if isinstance(error, UnsoundRefit):
            return UNCONVERGED
        if isinstance(error, HGLMError):
            if not is_meant(self.case, str(error)):
                return WRONGLY_REFUSED
            return REFUSED if self.fit is None else METHOD_REFUSED
        is_broken_invariant = isinstance(error, AssertionError) and not frames_in(hglm, error)
        return WRONG if is_broken_invariant else CRASHED

    def refit(self, data=None, formula=None, **changes):
        fit, warned = self.case.fit(data, formula, **changes)
        if not is_sound(warned):
            raise UnsoundRefit
        return fit

    @cached_property
    def predicted(self):
        return means(self.fit, self.data)

    @cached_property
    def new_rows(self):
        """Seven rows with unseen levels or later years, and then five as they were fitted."""
        rows = self.data[:12].reset_index(drop=True)
        rows.loc[[0, 1, 2], "g"] = ["g_new", "g_new", "g_other"]
        rows.loc[[2, 3], "g2"] = "g2_new"
        rows.loc[[5, 6], "t"] = [self.data["t"].max() + ahead for ahead in (1, 2)]
        if "sub" in rows:
            rows.loc[4, "sub"] = "sub_new"
        if "odd" in rows:  # It describes a level of g, so the level's rows must agree.
            rows.loc[[0, 1, 2], "odd"] = 1.0
        return rows

    @cached_property
    def mixed_rows(self):
        """The new rows, and then fitted ones."""
        return pd.concat([self.new_rows, self.data[12:60]], ignore_index=True)

    def in_turn(self, *values):
        """Give one of some values, by the seed, where trying all would take too long."""
        return values[self.case.seed % len(values)]


def frames_in(package, error):
    folder = Path(package.__file__).parent
    frames = traceback.extract_tb(error.__traceback__)
    return [frame for frame in frames if Path(frame.filename).is_relative_to(folder)]


def is_invariant(path):
    return path.parent.name == "invariants" and path.name != "agreement.py"


def describe(error):
    message = " ".join(str(error).split())[:400]
    if isinstance(error, HGLMError | UnsoundRefit):
        return message
    frames = traceback.extract_tb(error.__traceback__)
    invariants = [frame for frame in frames if is_invariant(Path(frame.filename))]
    last = (frames_in(hglm, error) or invariants or frames)[-1]
    place = f"{Path(last.filename).name}:{last.lineno}"
    return f"{type(error).__name__} at {place}: {message or last.line}"
