"""From a formula and a table to a design."""

import ast
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hglm._typing import Bools
from hglm.errors import FormulaError
from hglm.families.paired import BY_ROLE
from hglm.formula.categories import response_categories
from hglm.formula.clusters import ClusterSource
from hglm.formula.design import ARRAY, Design, DesignSpec, ResponseLabels, Sources
from hglm.formula.events import response_event
from hglm.formula.expression import FUNCTIONS, Expression, bind, syntax_tree, used_context
from hglm.formula.frame import Frame
from hglm.formula.groups import GroupPlan
from hglm.formula.matrix import PENALISED_PLANS, MatrixPlan
from hglm.formula.parse import RandomTerm, one_sided, parse, pointing
from hglm.formula.r_names import refuse_dotted_names, refuse_wrapped_terms
from hglm.formula.ranks import Reduce
from hglm.formula.selection import Choice, Vectors, any_missing, mark_rows, read_missing


class SecondFormula(NamedTuple):
    """The right side of a second predictor's formula, and which of `ROLES` it has."""

    role: str
    text: str


def build_design(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    exposure: Any = None,
    offset: Any = None,
    auxiliary: Mapping[str, str] | None = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
    keep_empty_levels: bool = False,
    response_labels: ResponseLabels = "refused",
    smooths: bool = False,
    second: SecondFormula | None = None,
    has_scale: bool = False,
    clusters: Any = None,
) -> Design:
    """Choose the rows, learn levels and transforms from them, and build their design.

    Parameters
    ----------
    formula : str
        Such as ``"claims ~ fuel + offset(log(years)) + (1 | make/model)"``.
    data : table
        A pandas, polars or Arrow table, or a dict of columns. It is not modified.
    weights, exposure, offset : str or array, optional
        A column's name, or a value for each row. A Series must have the data's index.
    auxiliary : dict, optional
        Further one-sided formulas over the same rows, by the label whose dispersion they model.
    missing : {"drop", "raise", "level"}
        Whether rows with missing values are dropped with a warning, are an error, or are kept if
        only a predictor is missing.
    context : dict, optional
        Functions and constants that the formulas name.
    keep_empty_levels : bool
        Whether a group keeps the levels that only rows with no weight have.
    response_labels : {"refused", "event", "categories"}
        Whether the response may be a factor: with two levels, of which the second is the event, or
        with ordered ones.
    smooths : bool
        Whether the fixed part may have penalised terms, such as s().
    second : SecondFormula, optional
        That of a second predictor over the same rows.
    has_scale : bool
        Whether the family has a φ, which smooths must leave some rows to estimate.
    clusters : str or array, optional
        A column's name, or a label for each row.
    """
    frame = Frame(data)
    given = {"weights": weights, "exposure": exposure, "offset": offset}
    plan = DesignPlan(
        formula,
        frame,
        given,
        auxiliary or {},
        context or {},
        response_labels,
        smooths,
        second,
        missing,
        clusters,
    )
    return plan.learn(frame, keep_empty_levels, has_scale=has_scale)


class DesignPlan:
    """Formulas whose columns are known, before they have learnt anything from rows."""

    def __init__(
        self,
        formula: str,
        frame: Frame,
        given: Mapping[str, Any],
        auxiliary: Mapping[str, str],
        context: Mapping[str, Any],
        response_labels: ResponseLabels = "event",
        smooths: bool = True,
        second: SecondFormula | None = None,
        missing: str = "drop",
        clusters: Any = None,
    ) -> None:
        self.clusters = ClusterSource(clusters)
        self.missing = read_missing(missing)
        self.formula = formula
        self.given = given
        self.context = dict(context)
        if isinstance(formula, str):
            refuse_dotted_names(formula)
            refuse_wrapped_terms(formula, {*FUNCTIONS, *PENALISED_PLANS}, context)
        parsed = parse(formula)
        by_grouping = dict[frozenset[str], list[RandomTerm]]()
        for term in parsed.random:
            by_grouping.setdefault(frozenset(term.factors), []).append(term)
        try:
            response = _response(parsed.response, frame, context)
            offsets = tuple(bind(text, frame, context) for text in parsed.offsets)
            self.fixed = MatrixPlan(parsed.fixed, frame, context, smooths)
            self.groups = [GroupPlan(terms, frame, context) for terms in by_grouping.values()]
        except FormulaError as error:
            raise _located(error, formula) from None
        if len({group.label for group in self.groups} - {"scale"}) < len(self.groups):
            raise FormulaError(
                "Two random terms have the same label, or one is 'scale'. Rename a column."
            )
        self.extra = {k: _auxiliary(x, k, frame, context) for k, x in auxiliary.items()}
        options = {k: x if isinstance(x, str) else ARRAY for k, x in given.items() if x is not None}
        name = response[0].text if len(response) == 1 else parsed.response
        event = response_event(response, frame) if response_labels == "event" else None
        is_ordinal = response_labels == "categories"
        categories = response_categories(response, frame) if is_ordinal else None
        name = response[0].columns[0] if categories else name
        self.sources = Sources(name, response, offsets, options, event, categories)
        #: The plans of further predictors, by role.
        self._further: dict[str, DesignPlan] = {}
        if second:
            text = f"{parsed.response} ~ {second.text}"
            plan = DesignPlan(
                text, frame, {}, {}, context, response_labels, smooths=False, missing=missing
            )
            self._further[second.role] = plan

    @property
    def predictors(self) -> list["DesignPlan"]:
        """The plan of each predictor, in order."""
        return [self, *self._further.values()]

    @property
    def matrices(self) -> list[MatrixPlan]:
        """Those of this predictor's fixed part, groups and dispersions."""
        return [self.fixed, *(x for g in self.groups for x in g.plans), *self.extra.values()]

    @property
    def expressions(self) -> list[Expression]:
        """Those of every matrix of every predictor."""
        matrices = (matrix for plan in self.predictors for matrix in plan.matrices)
        return [expression for matrix in matrices for expression in matrix.expressions]

    @property
    def all_groups(self) -> list[GroupPlan]:
        """Those of every predictor."""
        return [group for plan in self.predictors for group in plan.groups]

    @property
    def keepable(self) -> list[str]:
        """The predictors' columns, whose missing values are dropped unless they get a level."""
        plans: list[MatrixPlan | GroupPlan] = [self.fixed, *self.all_groups, *self.extra.values()]
        plans += [plan.fixed for plan in self._further.values()]
        return [name for plan in plans for name in plan.needed]

    def read(self, frame: Frame) -> tuple[Vectors, dict[str, Bools | None]]:
        """Give the vectors for all rows, and the missing rows of each column that a row needs."""
        vectors, gaps = self.sources.read(frame, self.given, self.context, response=True)
        if self.missing == "level":
            return vectors, gaps
        gaps |= {name: frame.missing(name) for name in self.keepable}
        return vectors, gaps | self.clusters.gaps(frame)

    def report(self, choice: Choice) -> None:
        """Warn of the rows that were dropped, or refuse them."""
        choice.report(self.missing, [] if self.missing == "level" else self.keepable)

    def learn(
        self,
        frame: Frame,
        keep_empty_levels: bool = False,
        reduce: Reduce | None = None,
        has_scale: bool = False,
    ) -> Design:
        """Do the work of `build_design`. If the rows are a sample, `reduce` runs over them all."""
        sources = self.sources
        vectors, gaps = self.read(frame)
        keep, choice = mark_rows(vectors, sources.names, gaps, frame.index)
        self.report(choice)
        listed = keep
        if keep_empty_levels:
            weightless = _weightless(vectors.weights, vectors.exposure)
            listed = ~frame.lacking(name for group in self.groups for name in group.factors)
            listed = keep | (listed & (~any_missing(gaps, len(frame)) | weightless))
        if sources.elementwise(self.context):
            vectors = Vectors(**vectors.select(keep))
        else:
            sources, vectors = sources.learn(frame, self.given, self.context, keep)

        rows = frame.select(keep).with_volume(vectors.volume)
        listing = frame.select(listed) if keep_empty_levels else rows
        places = keep[listed] if keep_empty_levels else slice(None)
        groups = [group.learn(rows, listing, places, reduce) for group in self.groups]
        slopes = [x for group, _ in groups for own in group.matrices for x in own.filled]
        fixed, matrix = self.fixed.learn(rows, reduce, has_scale, slopes)
        others = {name: plan.learn(rows, reduce) for name, plan in self.extra.items()}
        further = [
            _as_second(plan.learn(rows, reduce=reduce), role, frame, keep)
            for role, plan in self._further.items()
        ]
        spec = DesignSpec(
            self.formula,
            sources,
            fixed,
            tuple(group for group, _ in groups),
            {name: learnt for name, (learnt, _) in others.items()},
            used_context((*sources.response, *sources.offsets), self.context),
            second=next((design.spec for design in further), None),
        )
        return Design(
            **vars(vectors),
            spec=spec,
            input_index=frame.index,
            kept=keep,
            fixed=matrix,
            groups=tuple(built for _, built in groups),
            auxiliary={name: built for name, (_, built) in others.items()},
            columns=fixed.read_columns(rows),
            gaps=rows.gaps(fixed.columns),
            second=next(iter(further), None),
            clusters=self.clusters.learn(frame, keep),
        )


def _as_second(design: Design, role: str, frame: Frame, keep: Bools) -> Design:
    """Give its terms labels of their own, and its rows their places among all."""
    part = BY_ROLE[role].label
    groups = tuple(replace(x, label=f"{part}({x.label})") for x in design.spec.groups)
    spec = replace(design.spec, groups=groups, role=role)
    return replace(
        design, spec=spec, input_index=frame.index, kept=keep, response=None, trials=None
    )


def _auxiliary(formula: str, label: str, frame: Frame, context: Mapping[str, Any]) -> MatrixPlan:
    text = one_sided(formula, f"the dispersion of {label!r}")
    try:
        return MatrixPlan(text, frame, context)
    except FormulaError as error:
        raise _located(error, formula) from None


def _weightless(*volumes: Any) -> Any:
    return np.any([volume == 0 for volume in volumes if volume is not None], axis=0)


def _response(text: str, frame: Frame, context: Mapping[str, Any]) -> tuple[Expression, ...]:
    """Read the left side as one arithmetic expression, or as cbind(successes, failures)."""
    if not re.match(r"cbind\s*\(", text):
        return (bind(text, frame, context),)
    call = syntax_tree(text).body
    if not isinstance(call, ast.Call) or len(call.args) != 2 or call.keywords:
        raise FormulaError("cbind takes two counts, as in cbind(successes, failures).")
    return tuple(bind(ast.unparse(argument), frame, context) for argument in call.args)


def _located(error: FormulaError, formula: str) -> FormulaError:
    """Point at the unknown name that an error quotes."""
    named = re.match(r"(?:The data have no column|Unknown function) '([^']+)'", str(error))
    found = named and re.search(rf"(?<!\w){re.escape(named[1])}(?!\w)", formula)
    return pointing(formula, found.start(), str(error)) if found else error
