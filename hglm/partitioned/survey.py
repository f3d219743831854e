"""Learning a formula from partitions, so that all of them get the same columns.

Transforms learn from exact sums. Levels, contrasts and names come from the usual code, which is
given a sample that is chosen to hold every level.
"""

import ast
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hglm._typing import Ints
from hglm.errors import DataError
from hglm.formula import Design
from hglm.formula.build import DesignPlan, SecondFormula
from hglm.formula.design import ResponseLabels
from hglm.formula.expression import Expression, calls
from hglm.formula.factors import MOST_COLUMNS, MOST_SUPPORT, labels_of
from hglm.formula.frame import Frame
from hglm.formula.labels import Labels
from hglm.formula.safety import expressions
from hglm.formula.selection import Choice, mark_rows
from hglm.formula.states import learn_state, stateful_name, unlearnable
from hglm.linalg.parts import Parts
from hglm.partitioned.store import Partitions
from hglm.partitioned.tables import check_options, outline

# Evenly spaced rows in the sample, beside those that it needs for levels and extremes.
_SPREAD = 2 * MOST_COLUMNS


def survey(
    formula: str,
    data: Any,
    given: Mapping[str, Any],
    auxiliary: Mapping[str, str],
    missing: str,
    context: Mapping[str, Any] | None,
    response_labels: ResponseLabels = "refused",
    second: SecondFormula | None = None,
    has_scale: bool = False,
    clusters: Any = None,
) -> tuple[Design, Parts[pd.DataFrame]]:
    """Give the design of a sample, with the state of all rows; and each partition's kept rows."""
    check_options({**given, "clusters": clusters}, numbers=False)
    empty = outline(data)
    make_plan = partial(
        DesignPlan,
        formula,
        given=given,
        auxiliary=auxiliary,
        context=context or {},
        response_labels=response_labels,
        second=second,
        missing=missing,
        clusters=clusters,
    )
    draft = make_plan(frame=Frame(empty))
    columns = _columns(draft, Frame(empty))
    frames = Partitions.of(data[columns], partial(_with_attrs, attrs=empty.attrs))

    # The types that Dask declares are a guess, so the plan is made again from real rows.
    outcomes = draft.sources.response[0].columns[:1] if response_labels != "refused" else ()
    head = frames.reduce(partial(_head, outcomes), lambda a, b: _head(outcomes, _join(a, b)))
    if head is None:
        raise DataError("The data have no rows.")
    plan = make_plan(frame=Frame(head))
    for expression in (*plan.sources.response, *plan.sources.offsets):
        if any(stateful_name(call, plan.context) for call in calls(ast.parse(expression.code))):
            raise unlearnable(expression.text, "a response or an offset cannot remember its data")
        learn_state(expression, partial(_over_frames, plan, frames), plan.context)
    plan.report(frames.reduce(lambda part: _marks(plan, part)[1]))

    frames = frames.map(partial(_kept, plan))
    reduce = partial(_over_frames, plan, frames)
    for expression in plan.expressions:
        learn_state(expression, reduce, plan.context)
    sample = frames.reduce(partial(_sample, plan), lambda a, b: _sample(plan, _join(a, b)))
    design = plan.learn(Frame(sample), reduce=reduce, has_scale=has_scale)
    for expression in expressions(design.spec):
        if not expression.rowwise:
            raise unlearnable(expression.text, "each row's value must depend on that row alone")
    return design, frames


def _over_frames(
    plan: DesignPlan, frames: Parts[pd.DataFrame], function: Callable[[Frame], Any], *combine: Any
) -> Any:
    """Apply a function to each partition, as a frame with its volumes."""

    def apply(part: pd.DataFrame) -> Any:
        frame = Frame(part)
        return function(frame.with_volume(plan.read(frame)[0].volume))

    return frames.reduce(apply, *combine)


def _columns(plan: DesignPlan, frame: Frame) -> list[Any]:
    """List the columns in use, so that no other is read."""
    used = (*plan.sources.response, *plan.sources.offsets, *plan.expressions)
    names = [name for expression in used for name in expression.columns]
    names += [name for text in plan.sources.options.values() for name in frame.columns_of(text)]
    names += [name for group in plan.all_groups for name in group.factors]
    names += plan.clusters.columns
    for name in names:
        frame.require(name)
    return list(dict.fromkeys(frame.find(name)[0] for name in names))


def _with_attrs(part: pd.DataFrame, attrs: Mapping[str, Any]) -> pd.DataFrame | None:
    part = part.copy(deep=False)
    part.attrs = attrs
    return part if len(part) else None


def _head(outcomes: tuple[str, ...], part: pd.DataFrame) -> pd.DataFrame:
    """Give a few rows, complete ones if there are any, and the first few values of `outcomes`."""
    complete = np.flatnonzero(part.notna().all(axis=1))
    chosen = [complete[:100] if len(complete) else np.array([0])]
    chosen.append(part.notna().to_numpy().argmax(axis=0))  # Each column must show its kind.
    chosen += [_firsts(Frame(part).labels(name).codes)[:10] for name in outcomes]
    return part.take(np.unique(np.concatenate(chosen)))


def _join(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """Stack two tables. Categories that differ between them become plain labels."""
    joined = pd.concat([first, second])
    joined.attrs = first.attrs
    return joined


def _marks(plan: DesignPlan, part: pd.DataFrame) -> tuple[Any, Choice]:
    vectors, gaps = plan.read(Frame(part))
    return mark_rows(vectors, plan.sources.names, gaps, part.index)


def _kept(plan: DesignPlan, part: pd.DataFrame) -> pd.DataFrame | None:
    keep, _ = _marks(plan, part)
    return part if keep.all() else part[keep] if keep.any() else None


def _sample(plan: DesignPlan, part: pd.DataFrame) -> pd.DataFrame:
    """Choose a row of each level and each gap, and those that show each number's values."""
    frame = Frame(part)
    chosen = [np.linspace(0, len(part) - 1, _SPREAD).astype(int)]
    for group in plan.all_groups:
        chosen.append(_firsts(*(frame.labels(name).codes for name in group.factors)))
    chosen += [_firsts(frame.labels(name).codes) for name in plan.clusters.columns]
    for expression in plan.expressions:
        chosen += [np.flatnonzero(gaps)[:1] for gaps in frame.gaps(expression.columns).values()]
        if (present := ~frame.lacking(expression.columns)).any():
            telling = _telling_rows(expression, frame.select(present), plan.context)
            chosen += [np.flatnonzero(present)[rows] for rows in telling]
    return part.take(np.unique(np.concatenate(chosen)))


def _telling_rows(expression: Expression, frame: Frame, context: Mapping[str, Any]) -> list[Ints]:
    chosen = []
    if (labels := labels_of(expression, frame, context)) is not None:
        chosen.append(_firsts(labels.codes)[: 2 * MOST_COLUMNS])
    for column in (frame[name] for name in expression.columns):
        if not isinstance(column, Labels):
            chosen.append(np.array([column.argmin(), column.argmax()]))
            if not expression.plain:
                chosen.append(_firsts(column)[: MOST_SUPPORT + 1])
    return chosen


def _firsts(*keys: Ints) -> Ints:
    """Give the first row of each combination."""
    return np.flatnonzero(~pd.DataFrame(dict(enumerate(keys))).duplicated())
