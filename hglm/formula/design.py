"""A design, and the learnt specification that makes one from new rows."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from hglm._typing import Bools, Floats, Ints
from hglm.errors import DataError
from hglm.families import choose
from hglm.families.paired import ZERO_ROLES
from hglm.formula.categories import Categories, code_categories
from hglm.formula.events import Event, code_events
from hglm.formula.expression import Expression
from hglm.formula.frame import Frame
from hglm.formula.groups import GroupRows, GroupSpec
from hglm.formula.labels import Labels, warn_of_no_known_level
from hglm.formula.matrix import MatrixSpec
from hglm.formula.rowwise import is_elementwise, is_rowwise
from hglm.formula.selection import (
    Vectors,
    any_missing,
    check_numbers,
    check_volumes,
    choose_rows,
    refuse,
)
from hglm.linalg.columns import Columns

# Stands, among the sources, for values that were given as an array.
ARRAY = ""


@dataclass(frozen=True, kw_only=True)
class Design(Vectors):
    """The rows in use, as arrays.

    Attributes
    ----------
    input_index : Index
        The labels of all rows of the input.
    kept : bool array
        Which of them are in use.
    auxiliary : dict
        The matrices of further formulas, such as the dispersion's.
    columns : dict
        For rows with a response, the data behind the fixed part, as a `Frame` has read them.
    gaps : dict
        The missing rows of those `columns` that have any.
    second : Design or None
        That of a second predictor, for the same rows, if it was needed.
    clusters : Labels or None
        The fitted rows' clusters, if any were given. Their levels carry the column's name.
    """

    spec: "DesignSpec"
    input_index: pd.Index
    kept: Bools
    fixed: Columns
    groups: tuple[GroupRows, ...]
    auxiliary: Mapping[str, Columns] = field(default_factory=dict)
    columns: Mapping[str, Any] = field(default_factory=dict)
    gaps: Mapping[str, Bools] = field(default_factory=dict)
    second: "Design | None" = None
    clusters: Labels | None = None

    @property
    def n_input(self) -> int:
        """The number of rows of the input."""
        return len(self.kept)

    @property
    def predictors(self) -> list["Design"]:
        """The design of each predictor that was built, in order."""
        return [self, self.second] if self.second else [self]

    @property
    def frame(self) -> Frame:
        """The rows in use, with their `columns`."""
        return Frame.of_columns(self.columns, self.gaps, self.fixed.n_rows)

    @property
    def present_values(self) -> dict[str, Any]:
        """Each of `columns`, without its missing values."""
        return {**self.columns, **{k: self.columns[k][~rows] for k, rows in self.gaps.items()}}

    @property
    def column_sums(self) -> dict[str, Floats]:
        """For each predictor's numeric `columns`, the sum and the number of rows that have it."""
        present = {k: x for own in self.predictors for k, x in own.present_values.items()}
        numeric = {name: x for name, x in present.items() if isinstance(x, np.ndarray)}
        return {name: np.array([x.sum(dtype=float), len(x)]) for name, x in numeric.items()}

    @property
    def rows(self) -> Ints:
        """The positions of the rows in use."""
        return np.flatnonzero(self.kept)

    @property
    def index(self) -> pd.Index:
        """The labels of the rows in use."""
        return self.input_index if self.kept.all() else self.input_index[self.kept]


#: What labels in a response stand for: nothing, a binomial event, or ordered categories.
ResponseLabels = Literal["refused", "event", "categories"]


@dataclass(frozen=True)
class Sources:
    """Where a row's `Vectors` come from.

    Attributes
    ----------
    response : tuple of Expression
        One, or the successes and the failures.
    options : dict
        For each of weights, exposure and offset that was given, its column's name or `ARRAY`.
    event : tuple or None
        For a binomial response that is a factor, its two labels: the one coded 0, then the event,
        coded 1. Each is a str, int, float or bool.
    categories : tuple or None
        For an ordinal response that is a factor, its labels, which are coded 1, 2 and so on.
    """

    response_name: str
    response: tuple[Expression, ...] = ()
    offsets: tuple[Expression, ...] = ()
    options: Mapping[str, str] = field(default_factory=dict)
    event: Event | None = None
    categories: Categories | None = None

    @property
    def names(self) -> dict[str, str]:
        """How to call each vector in a message."""
        names = {name: f"{name}=" for name in ("weights", "exposure", "offset")}
        names |= {name: repr(column) for name, column in self.options.items() if column}
        if self.offsets:
            names["offset"] = " + ".join(f"offset({x.text})" for x in self.offsets)
        return names | dict.fromkeys(("response", "trials"), repr(self.response_name))

    @property
    def exposure_names(self) -> list[str]:
        """The names that the exposure may be read from, as one column or as arithmetic."""
        text = self.options.get("exposure")
        return [text, *re.findall(r"\w+", text)] if text else []

    def weights_of_new_rows(self) -> str | None:
        """Name the column that gives a new response its weight, if the fit had weights."""
        if self.options.get("weights") == ARRAY or len(self.response) > 1:
            raise DataError(
                "Pass weights= for the new rows: their precision weights or, for a cbind response, "
                "their numbers of trials."
            )
        return self.options.get("weights")

    def read(
        self, frame: Frame, given: Mapping[str, Any], context: Mapping[str, Any], response: bool
    ) -> tuple[Vectors, dict[str, Bools | None]]:
        """Give the vectors for all rows, and the missing rows of each column behind them."""
        found: dict[str, Any] = {}
        gaps: dict[str, Any] = {}
        for name, value in given.items():
            if value is None and name in self.options and (response or name != "weights"):
                value = self.options[name]
                if value == ARRAY or not all(map(frame.find, frame.columns_of(value))):
                    origin = f"the column {value!r}, which is absent" if value else "an array"
                    raise DataError(
                        f"At the fit, {name}= was {origin}. Pass {name}= for these rows."
                    )
            if value is not None:
                found[name] = frame.vector(value, name)
                gaps[value if isinstance(value, str) else name] = np.isnan(found[name])
        for expression in (*self.response * response, *self.offsets):
            gaps |= {name: frame.missing(name) for name in expression.columns}
        for expression in self.offsets:
            found["offset"] = found.get("offset", 0.0) + expression.numbers(frame, context)
        if response and self.response and self.event:
            name = self.response[0].columns[0]
            found["response"] = code_events(frame.labels(name), self.event, name)
        elif response and self.response and self.categories:
            name = self.response[0].columns[0]
            found["response"] = code_categories(frame.labels(name), self.categories, name)
        elif response and self.response:
            counts = [expression.numbers(frame, context) for expression in self.response]
            found |= {"response": counts[0], "trials": sum(counts) if len(counts) > 1 else None}
        return Vectors(**found), gaps

    def learn(
        self, frame: Frame, given: Mapping[str, Any], context: Mapping[str, Any], keep: Bools
    ) -> tuple["Sources", Vectors]:
        """Read the chosen rows afresh, so that transforms learn from them alone.

        The choice depends on the response and the offset, which were therefore first read on
        all rows. That reading stands if they are `elementwise`.
        """
        rows = frame.select(keep)
        fresh = replace(
            self,
            response=tuple(replace(x, state={}) for x in self.response),
            offsets=tuple(replace(x, state={}) for x in self.offsets),
        )
        given = {k: frame.vector(x, k)[keep] for k, x in given.items() if x is not None}
        vectors, _ = fresh.read(rows, given, context, response=True)
        check_numbers(vectors, self.names, np.ones(len(rows), dtype=bool), rows.index)
        is_factor = self.event or self.categories
        response = tuple(x if is_factor else _marked(x, rows, context) for x in fresh.response)
        offsets = tuple(_marked(x, rows, context) for x in fresh.offsets)
        return replace(fresh, response=response, offsets=offsets), vectors

    def elementwise(self, context: Mapping[str, Any]) -> bool:
        """Tell whether it is certain that no row affects another's response or offset."""
        return all(is_elementwise(x.code, context) for x in (*self.response, *self.offsets))


@dataclass(frozen=True)
class DesignSpec:
    """All that is needed to build the design of new rows. It holds no rows itself.

    Attributes
    ----------
    context : dict
        The user's functions and constants that the response and the offsets name. Each matrix
        keeps its own.
    volumes : dict
        By term, the fitted rows' volume in each cell of its table; a random term's label follows
        "| ". It is filled once the rows themselves are no longer at hand.
    means : dict
        The fitted rows' mean of each numeric column of the fixed parts, filled at the same time.
    second, role
        The specification of a second predictor, which has one of `ROLES`.
    """

    formula: str
    sources: Sources
    fixed: MatrixSpec
    groups: tuple[GroupSpec, ...]
    auxiliary: Mapping[str, MatrixSpec] = field(default_factory=dict)
    context: Mapping[str, Any] = field(default_factory=dict)
    volumes: Mapping[str, Floats] = field(default_factory=dict)
    means: Mapping[str, float] = field(default_factory=dict)
    second: "DesignSpec | None" = None
    role: str = ""

    @property
    def predictors(self) -> list["DesignSpec"]:
        """The specification of each predictor, in order."""
        return [self, self.second] if self.second else [self]

    @property
    def mean_predictors(self) -> list["DesignSpec"]:
        """Those that the mean depends on: all but a dispersion's."""
        return [self, *(x for x in self.predictors[1:] if x.role in ZERO_ROLES)]

    @property
    def second_role(self) -> str:
        """What a second predictor is for; empty if there is none."""
        return self.second.role if self.second else ""

    @property
    def has_zero_part(self) -> bool:
        """Whether a second predictor gives zeros, so that it is part of the mean."""
        return self.second_role in ZERO_ROLES

    @property
    def matrices(self) -> list[MatrixSpec]:
        """Those of the fixed part and of the groups."""
        return [self.fixed, *(matrix for group in self.groups for matrix in group.matrices)]

    @property
    def response_name(self) -> str:
        """The left side of the formula."""
        return self.sources.response_name

    def apply(
        self,
        data: Any,
        *,
        response: bool = False,
        weights: Any = None,
        exposure: Any = None,
        offset: Any = None,
        unseen: str = "prior",
        groups: bool = True,
        auxiliary: Sequence[str] = (),
        expect_new: bool = False,
    ) -> Design:
        """Build the design of new rows, with the state learnt at the fit.

        Rows that lack a predictor are left out, unless the fit kept such rows. With `response`,
        so are all that the fit would drop.
        Without `groups` every level counts as unseen, and the grouping columns are not needed.
        A term with no known level at all gets a warning, unless the caller says to `expect_new`.
        A second predictor for the dispersion is built if `auxiliary` has "scale".
        """
        frame = Frame(data)
        strict = is_strict(unseen)
        given = {"weights": weights, "exposure": exposure, "offset": offset}
        vectors, gaps = self.sources.read(frame, given, self.context, response)
        extra = {name: self.auxiliary[name] for name in auxiliary if name in self.auxiliary}
        _, *further = self.predictors if "scale" in auxiliary else self.mean_predictors
        others = [(x, self._at_exposure(x, frame, exposure, vectors)) for x in further]
        for matrix in (*self.matrices, *extra.values()):
            gaps |= {name: frame.missing(name) for name in matrix.needed}
        for other, own in others:
            gaps |= {name: own.missing(name) for x in other.matrices for name in x.needed}
        if response:
            every = (group for spec in (self, *further) for group in spec.groups)
            gaps |= {name: frame.missing(name) for group in every for name in group.needed}
            keep = choose_rows(vectors, self.sources.names, gaps, frame.index, "drop")
        else:
            keep = rows_to_predict(vectors, self.sources, gaps, frame.index)
        rows = frame.select(keep)

        def built(spec: DesignSpec, rows: Frame) -> Design:
            by_group = tuple(_group_rows(x, rows, groups, strict, expect_new) for x in spec.groups)
            return Design(
                spec=spec,
                input_index=frame.index,
                kept=keep,
                fixed=spec.fixed.build(rows),
                groups=by_group,
                columns=spec.fixed.read_columns(rows) if response else {},
                gaps=rows.gaps(spec.fixed.columns) if response else {},
            )

        return replace(
            built(self, rows),
            **vectors.select(keep),
            auxiliary={name: matrix.build(rows) for name, matrix in extra.items()},
            second=next((built(other, own.select(keep)) for other, own in others), None),
        )

    def _at_exposure(
        self, other: "DesignSpec", frame: Frame, given: Any, vectors: Vectors
    ) -> Frame:
        """Let another formula that reads the fit's exposure see the one that is given instead."""
        fitted = self.sources.options.get("exposure", ARRAY)
        if given is None or (isinstance(given, str) and given == fitted):
            return frame
        assert vectors.exposure is not None
        read = {name for matrix in other.matrices for name in matrix.columns}
        if fitted in read:
            return frame.with_numbers(fitted, vectors.exposure)
        if shared := read.intersection(self.sources.exposure_names):
            raise DataError(
                f"The {other.role} formula reads {min(shared)!r} too. Change that column in "
                "the data, in place of exposure=."
            )
        return frame


def _group_rows(
    group: GroupSpec, rows: Frame, known: bool, strict: bool, expect_new: bool
) -> GroupRows:
    values = group.values(rows)
    if not known:
        return GroupRows(np.full(len(rows), -1, dtype=np.int32), values)
    labels = group.labels(rows)
    found = group.rows(labels, values, rows.index, strict)
    warn_of_no_known_level(group.label, labels, group.levels, found.nearest, expect_new)
    return found


def is_strict(unseen: str) -> bool:
    """Tell whether an unseen level is an error."""
    return choose("value of unseen=", unseen, ("prior", "raise")) == "raise"


def rows_to_predict(
    vectors: Vectors, sources: Sources, gaps: Mapping[str, Bools | None], index: pd.Index
) -> Bools:
    """Mark the rows that have all their predictors. Zero exposure is fine here."""
    has_offset = sources.offsets or "offset" in sources.options
    if vectors.exposure is not None and has_offset and "exposure" not in sources.options:
        raise DataError("The model was fitted with an offset, not exposure=. Change the offset.")
    check_volumes(vectors, sources.names, index)
    keep = ~any_missing(gaps, len(index))
    if vectors.offset is not None:
        fault = f"{sources.names['offset']} is infinite or undefined"
        refuse(keep & ~(vectors.offset < np.inf), fault, index)
    return keep


def _marked(expression: Expression, rows: Frame, context: Mapping[str, Any]) -> Expression:
    """Note whether an expression can be used for new rows."""

    def alone(row: int) -> list[Floats]:
        return [expression.numbers(rows.row(row), context)]

    values = [expression.numbers(rows, context)]
    return replace(expression, rowwise=is_rowwise(expression.code, context, values, alone))


def column_means(sums: Mapping[str, Floats]) -> dict[str, float]:
    """Turn `Design.column_sums` into means."""
    return {name: float(total / count) for name, (total, count) in sums.items()}
