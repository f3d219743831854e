"""Updating the effects from new experience, with β and the dispersions held."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hglm._typing import Floats, Ints
from hglm.assembly.estimates import with_working_model
from hglm.assembly.response import observe
from hglm.assembly.terms import (
    Group,
    all_dummies,
    all_fitted,
    all_intercepts,
    all_priors,
    all_slots,
)
from hglm.errors import ApproximationWarning, ConvergenceWarning, DataError, ModelError, warn
from hglm.estimates import Estimates, FittedTerm
from hglm.families import Beta
from hglm.formula import Design, DesignSpec, GroupRows, GroupSpec
from hglm.formula.frame import Frame
from hglm.formula.groups import combine
from hglm.formula.selection import refuse
from hglm.linalg.columns import Columns
from hglm.linalg.parts import Whole
from hglm.plan.thresholds import CHOLESKY_PATIENCE
from hglm.results.inference.clustered import warn_of_model_based
from hglm.results.predicting.estimability import undetermined_rows
from hglm.results.predicting.next_levels import with_next_levels
from hglm.results.predicting.prediction import fixed_part, row_precision
from hglm.solver import Data, Options, Outputs, Problem, Solution, solve
from hglm.tariff.grids import volumes


@dataclass(frozen=True)
class History:
    """Experience with the fixed part as its offset, and w/φ as its precision.

    Attributes
    ----------
    groups : tuple of GroupRows
        Always with values. A row that stands for one level has zeros for the other terms.
    has_rows : bool
        False if some of its rows stand for levels.
    dummies : dict
        By name, the columns of fixed levels that updates have added. They are not in the offset:
        each further update estimates their coefficients again.
    """

    y: Floats
    precision: Floats
    offset: Floats
    groups: tuple[GroupRows, ...]
    has_rows: bool = True
    dummies: Mapping[str, Floats] = field(default_factory=dict)

    @classmethod
    def of(cls, estimates: Estimates, design: Design) -> "History":
        """Take rows that have their response."""
        rows = observe(design, estimates.family, estimates.loading.cap)
        offset = fixed_part(estimates, replace(design, offset=rows.offset))
        ones = np.ones((1, len(offset)))
        groups = tuple(
            GroupRows(g.codes, ones if g.values is None else g.values) for g in design.groups
        )
        return cls(rows.y, row_precision(estimates, design, rows.weights), offset, groups)

    @classmethod
    def summarised(cls, estimates: Estimates) -> "History":
        """Let each level's weight and experience stand for its rows."""
        evidence = [t.evidence for t in estimates.terms if t.evidence and t.distribution != Beta()]
        if len(evidence) < len(estimates.terms):
            raise ModelError(
                "Without its data rows, a model can be updated only if all its terms are conjugate "
                "to a Gaussian, Poisson, gamma or Tweedie response."
            )
        if len(evidence) > 1:
            warn(
                "Without its data rows, the model takes each term's old experience as if the other "
                "terms were known. The effects of nested levels then respond too little to the new "
                "rows. To avoid that, update the original fit instead of a saved copy.",
                ApproximationWarning,
            )
        owner = np.concatenate([np.full(len(e.weight), k) for k, e in enumerate(evidence)])
        codes = np.concatenate([np.arange(len(e.weight)) for e in evidence])
        groups = tuple(
            GroupRows(codes * (owner == k), (owner == k)[None] * 1.0) for k in range(len(evidence))
        )
        y, weights = np.hstack([(e.experience, e.weight) for e in evidence])
        return cls(y, weights / estimates.scale, np.zeros(len(y)), groups, has_rows=False)

    def __add__(self, other: "History") -> "History":
        groups = tuple(
            GroupRows(np.append(a.codes, b.codes), np.hstack([a.values, b.values]))  # type: ignore[list-item]
            for a, b in zip(self.groups, other.groups, strict=True)
        )
        y, precision, offset = np.hstack([(x.y, x.precision, x.offset) for x in (self, other)])
        dummies = {
            name: np.append(self.dummies.get(name, np.zeros(len(self.y))), column)
            for name, column in other.dummies.items()
        }
        return History(y, precision, offset, groups, self.has_rows and other.has_rows, dummies)


def renew(
    estimates: Estimates, spec: DesignSpec, past: Design | History | None, data: Any, **columns: Any
) -> tuple[Estimates, DesignSpec, History]:
    """Find the modes of the effects on the old and the new experience together."""
    terms = estimates.terms
    if not terms or any(term.kind.is_correlated or term.variances is not None for term in terms):
        raise ModelError(
            "update needs random terms, each independent between levels and with one λ (no "
            "dispersion formula). For this model, fit all the rows again."
        )
    if estimates.second:
        raise ModelError("update takes no model with a second predictor. Fit all the rows again.")
    if not isinstance(past, History):
        past = History.summarised(estimates) if past is None else History.of(estimates, past)
    estimates, spec, added = with_next_levels(estimates, spec, data)
    if len(added):
        warn_of_model_based("A new fixed level's error", "Fit all the rows again.", estimates)
    names = [*past.dummies, *(spec.fixed.names[k] for k in added)]
    added = np.array([spec.fixed.names.index(name) for name in names], dtype=int)
    estimates = replace(
        estimates, beta=np.where(np.isin(spec.fixed.names, names), 0.0, estimates.beta)
    )
    design = spec.apply(data, response=True, auxiliary=["scale"], **columns)
    if estimates.aliases is not None:
        undetermined = undetermined_rows(design, estimates.beta, estimates.aliases)
        refuse(undetermined, "update needs an expected response, but there is none", design.index)
    frame = Frame(data).select(design.kept)
    extended = [
        _extend(group, rows, frame) for group, rows in zip(spec.groups, design.groups, strict=True)
    ]
    spec = replace(spec, groups=tuple(group for group, _ in extended))
    design = replace(design, spec=spec, groups=tuple(rows for _, rows in extended))
    own = design.fixed.tosparse()[:, added].toarray().T if names else ()
    history = past + replace(
        History.of(estimates, design), dummies=dict(zip(names, own, strict=True))
    )
    dummies = np.reshape(list(history.dummies.values()), (len(names), len(history.y))).T
    updated, solution = _refit_effects(estimates, spec, history, dummies)
    if not solution.converged:
        warn("The update did not converge.", ConvergenceWarning)
    renewed = replace(
        _with_coefficients(estimates, added, solution),
        terms=updated,
        hessian=None,
        converged=estimates.converged and solution.converged,
        renewed=estimates.renewed + len(frame),
    )
    renewed = with_working_model(renewed, solution.working, spec.groups)
    all_volumes = _all_volumes(spec, design)
    if estimates.renewed and not history.has_rows and not past.dummies:
        _warn_of_outgrown_levels(spec.volumes, all_volumes)
    return renewed, replace(spec, volumes=all_volumes), history


def _warn_of_outgrown_levels(old: Mapping[str, Floats], new: Mapping[str, Floats]) -> None:
    """Say so where a saved model has lost the rows on which an update estimated a fixed level."""
    for term, now in new.items():
        last = old[term][-1]
        if not term.startswith("|") and len(now) == len(old[term]) and now[-1] > 1.5 * last > 0:
            warn(
                f"The last level of {term} keeps its coefficient, which was estimated from only "
                f"{last / now[-1]:.0%} of its volume. Update the original model with all the later "
                "rows at once.",
                ApproximationWarning,
            )


def _with_coefficients(estimates: Estimates, added: Ints, solution: Solution) -> Estimates:
    """Fill in the coefficients of a fixed factor's next levels."""
    if solution.separated.any() or np.isnan(solution.beta).any():
        raise DataError("The rows of a new fixed level have no events, so it has no coefficient.")
    beta = estimates.beta.copy()
    beta[added] = solution.beta
    covariances = {}
    for name in ("covariance", "assumed_covariance", "joint_covariance"):
        if (matrix := getattr(estimates, name)) is not None:
            covariances[name] = matrix.copy()
            covariances[name][np.ix_(added, added)] = solution.covariance
    sampling = estimates.sampling
    if sampling and len(added):  # The tests take the new coefficients as independent of the old.
        own = covariances["covariance"] - estimates.covariance
        adjusted = None if sampling.adjusted is None else sampling.adjusted + np.nan_to_num(own)
        sampling = replace(
            sampling, unweighted=sampling.unweighted + np.nan_to_num(own), adjusted=adjusted
        )
    return replace(estimates, beta=beta, sampling=sampling, **covariances)


def _all_volumes(spec: DesignSpec, new: Design) -> dict[str, Floats]:
    """Add the new rows' volumes to the old ones. New levels come last."""
    return {
        name: own + np.pad(spec.volumes[name], (0, len(own) - len(spec.volumes[name])))
        for name, own in volumes(new).items()
        if len(spec.volumes.get(name, ())) in range(1, len(own) + 1)
    }


def _refit_effects(
    estimates: Estimates, spec: DesignSpec, history: History, dummies: Floats
) -> tuple[tuple[FittedTerm, ...], Solution]:
    """Fit the effects, and the coefficients of some `dummies`."""
    old_terms = estimates.terms
    groups = [
        Group(group, rows, term.distribution).whitened(Whole(rows), lambda own: own)
        for group, rows, term in zip(spec.groups, history.groups, old_terms, strict=True)
    ]
    data = Data(
        y=history.y,
        fixed=Columns.from_array(dummies),
        slots=all_slots(groups, history.groups),
        weights=history.precision * estimates.scale,
        offset=history.offset,
    )
    priors = all_priors(groups, {term.label: term.covariance for term in old_terms})
    problem = Problem.of(data, replace(estimates.family, free=False), priors, estimates.scale)
    plan = estimates.plan
    method = "HL11" if dummies.size and plan.method.value in ("HL11", "ML") else "HL01"
    options = Options(method, "closed_form" if dummies.size else "laplace")
    outputs = Outputs()
    # Rows that stand for whole levels say nothing of how the terms vary together.
    if plan.prediction.value != "modes" and history.has_rows:
        problem = replace(problem, intercepts=all_intercepts(groups), dummies=all_dummies(groups))
        exact = plan.corrected or plan.integration.value == "quadrature"
        options = Options(method, plan.best_correction if exact else "closed_form")
        outputs = Outputs(posterior=old_terms[0].posterior is not None)
    solution = solve(replace(problem, patience=CHOLESKY_PATIENCE), options, outputs)
    # A history gives even an intercept values, which would hide that the term is conjugate.
    groups = [
        replace(group, rows=GroupRows(group.rows.codes, None)) if old.evidence else group
        for group, old in zip(groups, old_terms, strict=True)
    ]
    new_terms = all_fitted(groups, solution, [term.label for term in old_terms if term.held])
    pairs = zip(new_terms, old_terms, strict=True)
    return tuple(replace(new, boundary=old.boundary) for new, old in pairs), solution


def _extend(group: GroupSpec, rows: GroupRows, frame: Frame) -> tuple[GroupSpec, GroupRows]:
    """Add the unseen levels after the known ones."""
    if not (new := rows.codes < 0).any():
        return group, rows
    labels = combine([own[new] for own in group.labels(frame)], group.factors)
    codes = rows.codes.copy()
    codes[new] = len(group.levels) + labels.codes
    return replace(group, levels=group.levels.append(labels.levels)), replace(rows, codes=codes)
