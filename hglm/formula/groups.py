"""The random terms of one grouping: its levels, and the columns that vary by them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from hglm._typing import Bools, Floats, Ints
from hglm.errors import DataError, FormulaError
from hglm.formula import timeline
from hglm.formula.frame import Frame, check_finite, where
from hglm.formula.labels import Labels, check_exact, check_near_duplicates, listed, missing_label
from hglm.formula.matrix import MatrixPlan, MatrixSpec
from hglm.formula.parse import RandomTerm
from hglm.formula.ranks import Reduce
from hglm.formula.series import Between, Series
from hglm.linalg.columns import Columns

# The parameters of a covariance grow as the square of its columns.
MOST_SLOPES = 40


@dataclass(frozen=True)
class GroupRows:
    """A group's part of the design.

    Attributes
    ----------
    codes : (n,) int32 array
        Each row's level, or -1 for an unseen one. (m, n) for a matrix Z with m entries a row.
    values : (k, n) array or None
        The columns, or Z's entries. None for a lone intercept.
    beyond : (n,) int array or None
        For ordered levels, how many steps a row is past the last (positive) or the first.
    between : Between or None
        For a series within groups, where the rows with no fitted level lie.
    """

    codes: Ints
    values: Floats | None
    beyond: Ints | None = None
    between: Between | None = None

    @property
    def nearest(self) -> Ints:
        """Each row's level or else, in a series, one of the same group; −1 if there is none."""
        if self.between is None:
            return self.codes
        return np.maximum(self.codes, self.between.levels.max(axis=0))


@dataclass(frozen=True)
class GroupSpec:
    """What was learnt of a group.

    Attributes
    ----------
    levels : Index
        Those that occur; a MultiIndex where there are several `factors`.
    blocks : tuple of tuple of int
        The sets of `columns` whose effects are correlated.
    order : Index or None
        All categories of an ordered categorical, if the last factor is one.
    step : float or None
        For a term along ordered levels, their spacing, in days for dates; zero unless that is even.
    times : Index or None
        For a series within groups, the labels of its last factor in order. They are counted if
        `step` is zero, and otherwise measured in units of `step`.
    if_missing : dict
        For each factor that had missing values at the fit, the label of their level.
    """

    label: str
    factors: tuple[str, ...]
    levels: pd.Index
    columns: tuple[str, ...] = ("Intercept",)
    blocks: tuple[tuple[int, ...], ...] = ((0,),)
    matrices: tuple[MatrixSpec, ...] = ()
    order: pd.Index | None = None
    step: float | None = None
    times: pd.Index | None = None
    if_missing: Mapping[str, str] = field(default_factory=dict)

    @property
    def needed(self) -> list[str]:
        """The factors without which a row has no level."""
        return [name for name in self.factors if name not in self.if_missing]

    @property
    def has_dummies(self) -> bool:
        """Whether its slopes are zeros and ones with at most one a row, as in (0 + peril | g)."""
        slopes = [(matrix, x) for matrix in self.matrices for x in matrix.blocks if x.parts]
        if len(slopes) != 1:
            return False
        ((matrix, block),) = slopes
        return all(matrix.factors[k].has_dummies(reduced) for k, reduced in block.parts)

    def labels(self, frame: Frame) -> list[Labels]:
        """Read each factor's labels."""
        return [frame.labels(name).filled(self.if_missing.get(name)) for name in self.factors]

    @property
    def series(self) -> Series:
        """The levels as a series for each group, if they have `times`."""
        return Series(self.levels, self.times, self.step or 0.0)

    def rows(
        self, labels: Sequence[Labels], values: Floats | None, index: pd.Index, strict: bool
    ) -> GroupRows:
        """Place new rows. Along ordered levels, an unseen one must continue their grid."""
        codes = self.codes(labels, index, strict and self.times is None)
        if self.times is not None:
            between = self.series.between(labels, codes) if (codes < 0).any() else None
            rows = GroupRows(codes, values, between=between)
            if strict:
                self._refuse_unseen(labels, rows.nearest < 0, index)
            return rows
        if self.step is None or not (new := (codes < 0) & (labels[0].codes >= 0)).any():
            return GroupRows(codes, values)
        unseen = labels[0].levels[labels[0].codes[new]]
        beyond = np.zeros(len(codes), dtype=int)
        places = np.full(len(unseen), np.nan)
        if self.step:
            places = timeline.distances(unseen, self.levels) / self.step
        if (off := ~(np.abs(places - np.rint(places)) < 1e-6)).any():
            raise DataError(
                f"{self.label!r} has {listed(unseen[off].unique())}, which is not in the sequence "
                f"of its levels {listed(self.levels, 3)}."
            )
        codes[new] = np.clip(np.rint(places), 0, len(self.levels) - 1)
        beyond[new] = np.rint(places) - codes[new]
        return GroupRows(codes, values, beyond)

    def codes(self, labels: Sequence[Labels], index: pd.Index, strict: bool) -> Ints:
        """Find the levels of new rows, given each factor's labels."""
        if len(labels) == 1:
            codes = labels[0].among(self.levels, self.label)
        else:
            layers = zip(labels, self.levels.levels, self.factors, strict=True)
            parts = [own.among(known, name) for own, known, name in layers]
            # Comparing codes, rather than joined labels, allows no collisions.
            known = pd.MultiIndex.from_arrays([x.astype(np.int32) for x in self.levels.codes])
            codes = known.get_indexer(pd.MultiIndex.from_arrays(parts))
        if strict:
            self._refuse_unseen(labels, codes < 0, index)
        return codes.astype(np.int32, copy=False)

    def _refuse_unseen(self, labels: Sequence[Labels], new: Bools, index: pd.Index) -> None:
        if new.any():
            first = [pd.Categorical.from_codes(x.codes[new], x.levels) for x in labels]
            shown = pd.MultiIndex.from_arrays(first) if len(first) > 1 else pd.Index(first[0])
            raise DataError(
                f"{self.label!r} has unseen or missing levels {where(index, new)}: "
                f"{listed(shown.unique())}."
            )

    def values(self, frame: Frame) -> Floats | None:
        """Build the columns for new rows."""
        return _stack([matrix.build(frame) for matrix in self.matrices])


class GroupPlan:
    """The terms that share a grouping, before they have seen any rows."""

    def __init__(
        self, terms: Sequence[RandomTerm], frame: Frame, context: Mapping[str, Any]
    ) -> None:
        self.terms = terms
        self.factors = terms[0].factors
        self.label = ":".join(self.factors)
        for name in self.factors:
            frame.require(name)
        self.plans = [MatrixPlan(term.columns, frame, context) for term in terms]

    @property
    def needed(self) -> list[str]:
        """The data columns in use."""
        return [*self.factors, *(name for plan in self.plans for name in plan.needed)]

    def learn(
        self, frame: Frame, listing: Frame, rows: Any, reduce: Reduce | None
    ) -> tuple[GroupSpec, GroupRows]:
        """Learn from `frame`, whose rows are `rows` of the `listing` that gives the levels."""
        learnt = [plan.learn(frame, reduce, slopes=None) for plan in self.plans]
        names: list[str] = []
        blocks: list[tuple[int, ...]] = []
        for term, (matrix, _) in zip(self.terms, learnt, strict=True):
            places = range(len(names), len(names) + len(matrix.names))
            blocks += [tuple(places)] if term.correlated else [(k,) for k in places]
            names += matrix.names
            if not places or len(set(names)) < len(names) or len(names) > MOST_SLOPES:
                raise FormulaError(
                    f"The terms of {self.label!r} must have from 1 to {MOST_SLOPES} distinct "
                    f"columns, but have {listed(names) or 'none'}. For a slope without an "
                    "intercept write (0 + x | g); for a factor within the group, (1 | g:f)."
                )
        factors = [listing.labels(name).in_natural_order() for name in self.factors]
        for column, name in zip(factors, self.factors, strict=True):
            check_finite(column, name, listing)
        order = factors[-1].levels if factors[-1].ordered else None
        if_missing = {
            x: missing_label(listing.labels(x).levels) for x in listing.gaps(self.factors)
        }
        factors = [
            x.filled(if_missing.get(name)) for x, name in zip(factors, self.factors, strict=True)
        ]
        labels = combine(factors, self.factors)
        learnt = [] if names == ["Intercept"] else learnt
        matrices = tuple(matrix for matrix, _ in learnt)
        spec = GroupSpec(
            self.label,
            self.factors,
            labels.levels,
            tuple(names),
            tuple(blocks),
            matrices,
            order,
            if_missing=if_missing,
        )
        return spec, GroupRows(labels.codes[rows], _stack([built for _, built in learnt]))


def combine(factors: Sequence[Labels], names: Sequence[str]) -> Labels:
    """Give each combination of labels that occurs a code."""
    factors = [labels.occurring() for labels in factors]
    for labels, name in zip(factors, names, strict=True):
        check_exact(labels.levels, name)
        check_near_duplicates(labels.levels, name)
    codes = factors[0].codes
    if len(factors) == 1:
        return Labels(codes, factors[0].levels.rename(names[0]))
    layers = [np.arange(len(factors[0].levels))]
    for labels in factors[1:]:
        codes, keys = pd.factorize(
            codes.astype(np.int64) * len(labels.levels) + labels.codes, sort=True
        )
        above, own = np.divmod(keys, len(labels.levels))
        layers = [*(layer[above] for layer in layers), own]
    levels = pd.MultiIndex([x.levels for x in factors], layers, names=list(names))
    return Labels(codes.astype(np.int32), levels)


def _stack(matrices: Sequence[Columns]) -> Floats | None:
    parts = [np.ascontiguousarray(m.toarray().T) if m.coded else m.dense for m in matrices]
    if len(parts) < 2:
        return parts[0] if parts else None
    return np.vstack(parts)
