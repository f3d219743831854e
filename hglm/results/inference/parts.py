"""Marginal means of each part of a model: what `which=` chooses, as it does for predictions."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from hglm._typing import Bools, Floats
from hglm.assembly.estimates import cluster_sampling
from hglm.errors import HGLMWarning, ModelError, warn
from hglm.estimates import Estimates
from hglm.families import Family, choose
from hglm.formula import DesignSpec
from hglm.results.inference.back_transform import BackTransform, back_transform
from hglm.results.inference.marginal_means import Combinations, grid_of, mean_rows
from hglm.results.inference.reference import Reference, t_table
from hglm.results.predicting.prediction import PREDICTIONS

#: How a table names its part, where the model has several.
_TITLES = {
    "mean": "overall mean",
    "linear": "μ alone",
    "zero": "zero part",
    "conditional": "without the zero part",
    "dispersion": "dispersion",
}
# The step in η and in log α of the differences that give a truncated mean's slopes.
_STEP = 1e-4


class Part(NamedTuple):
    """Some marginal means on the scale of a link, each as a row that `reference` can estimate.

    Attributes
    ----------
    estimates, back
        What takes them to the scale of the response.
    title : str or None
        The part's name, unless the model has only one.
    """

    index: pd.Index
    rows: Floats
    reference: Combinations
    estimates: Estimates
    back: BackTransform | None
    title: str | None


@dataclass(frozen=True)
class DeltaMethod:
    """Functions of all the parameters. A row holds a function's value, and then its gradient.

    The value is NaN if the fitted rows do not determine it. The gradient is in the order of
    `Estimates.joint_covariance`, and its part in β gives the degrees of freedom.
    """

    of_beta: Reference

    def estimable(self, rows: Floats) -> Bools:
        """Mark those that have a value."""
        return np.isfinite(rows[:, 0])

    def table(self, rows: Floats, alpha: float) -> pd.DataFrame:
        """Give each one's ``estimate``, ``se``, ``df``, ``lower`` and ``upper``."""
        estimates = self.of_beta.estimates
        gradients = rows[:, 1:]
        variances = ((gradients @ estimates.joint_covariance) * gradients).sum(axis=1)
        df = self.of_beta.df(gradients[:, : len(estimates.beta)])
        return t_table(rows[:, 0], variances, np.where(np.isnan(df), np.inf, df), alpha)


def read_part(which: str | None, estimates: Estimates, spec: DesignSpec, on_response: bool) -> str:
    """Check `which=`. Without it the means are those of μ, with a warning if that may mislead."""
    if which is None:
        if on_response and _has_parts(estimates, spec):
            warn(
                "These are for μ, the mean before any zero is added or cut, which is not the mean "
                "of the response. Give which='mean' for the mean of the response, or "
                "which='linear' to keep μ without this warning.",
                HGLMWarning,
            )
        return "linear"
    which = choose("value of which=", which, PREDICTIONS)
    if which == "zero" and not spec.has_zero_part:
        raise ModelError("which='zero' needs a model with inflation= or hurdle=.")
    if which == "dispersion" and (spec.has_zero_part or not spec.second):
        raise ModelError(
            "Marginal means of the dispersion need a formula for α, or one for φ with a random "
            "term. For any other model use dispersions(), or predict with which='dispersion'."
        )
    return which


def part_means(
    reference: Reference,
    spec: DesignSpec,
    means: Mapping[str, float],
    names: list[str],
    at: Mapping[str, Any] | None,
    which: str,
) -> Part:
    """Average each predictor on the scale of its link, and combine those that a part needs."""
    estimates = reference.estimates
    title = _TITLES[which] if _has_parts(estimates, spec) or which == "dispersion" else None
    predictors = spec.predictors if which == "dispersion" else spec.mean_predictors
    grid = grid_of([x.fixed for x in predictors[: 1 if which == "linear" else None]], names, at)

    def of_zeta() -> tuple[Reference, Floats]:
        assert estimates.second is not None
        assert spec.second is not None
        own = {**means, **_unit_exposure(spec, at or {}, is_required=which == "mean")}
        rows = mean_rows(spec.second.fixed, estimates.second.aliases, own, grid)
        # Satterthwaite's rule is for the first predictor alone, but the clusters serve both.
        sampling = cluster_sampling(estimates.second) if estimates.n_clusters else None
        return Reference(estimates.second, reference.sampling and sampling), rows

    if which in ("zero", "dispersion"):
        second, rows = of_zeta()
        return Part(grid.index, rows, second, second.estimates, None, title)
    rows = mean_rows(spec.fixed, estimates.aliases, means, grid)
    part = Part(grid.index, rows, reference, estimates, back_transform(spec), title)
    with_zeros = which == "mean" and spec.has_zero_part
    if not with_zeros and (which == "linear" or not estimates.family.truncated):
        return part
    functions = _log_conditional(reference, rows)
    if with_zeros:
        functions += _log_chance_of_base(len(estimates.beta), functions.shape[1], *of_zeta())
    return part._replace(rows=functions, reference=DeltaMethod(reference))


def _has_parts(estimates: Estimates, spec: DesignSpec) -> bool:
    return spec.has_zero_part or estimates.family.truncated


def _unit_exposure(spec: DesignSpec, at: Mapping[str, Any], is_required: bool) -> dict[str, float]:
    """Give a zero part that reads the exposure the same exposure of one that μ has."""
    assert spec.second is not None
    sources = spec.sources
    read = set(spec.second.fixed.columns) if spec.has_zero_part else set()
    if (name := sources.options.get("exposure")) in read:
        if is_required and np.any(np.asarray(at.get(name, 1)) != 1):
            raise ModelError(f"Marginal means are for an exposure of one, so leave {name!r} out.")
        return {name: 1.0}
    shared = [*sources.exposure_names, *(name for x in sources.offsets for name in x.columns)]
    if is_required and (unknown := read.intersection([*shared, sources.options.get("offset")])):
        for name in sorted(unknown - set(at)):
            raise ModelError(
                "Marginal means are for an exposure of one and no offset, and the zero part reads "
                f"{name!r} too. In at=, give that column's value for an exposure of one and no "
                "offset."
            )
    return {}


def _predictor(reference: Reference, rows: Floats) -> Floats:
    """Give each row's η or ζ; NaN if the fitted rows do not determine it."""
    values = rows @ np.nan_to_num(reference.estimates.beta)
    return np.where(reference.estimable(rows), values, np.nan)


def _log_conditional(reference: Reference, rows: Floats) -> Floats:
    """Give the log of the mean without a zero part, as the rows of `DeltaMethod`."""
    estimates = reference.estimates
    family = estimates.family
    if estimates.joint_covariance is None:
        raise ModelError(
            "This model was saved by a release that did not keep the joint covariance of its "
            "parts. Fit it again."
        )
    eta = _predictor(reference, rows)
    known = np.nan_to_num(eta)

    def log_mean(family: Family, eta: Floats) -> Floats:
        return np.log(family.mean(eta, None, np.ones(len(eta))))

    functions = np.zeros((len(rows), 1 + len(estimates.joint_covariance)))
    functions[:, 0] = np.where(np.isnan(eta), np.nan, log_mean(family, known))
    in_eta = (log_mean(family, known + _STEP) - log_mean(family, known - _STEP)) / (2 * _STEP)
    functions[:, 1 : 1 + rows.shape[1]] = in_eta[:, None] * rows
    # The chance of the zero that is cut depends on α, whose error partly offsets that of η.
    if family.truncated and (alpha := family.parameters.get("alpha")):
        ends: list[dict[str, Any]] = [{"alpha": alpha * (1 + x)} for x in (_STEP, -_STEP)]
        above, below = (log_mean(replace(family, **end), known) for end in ends)
        functions[:, -1] = (above - below) / (2 * _STEP * alpha)
    return functions


def _log_chance_of_base(n_first: int, width: int, second: Reference, rows: Floats) -> Floats:
    """Give log(1 − π) likewise. Its derivative in ζ, the log odds of π, is −π."""
    zeta = _predictor(second, rows)
    functions = np.zeros((len(rows), width))
    functions[:, 0] = special.log_expit(-zeta)
    own = slice(1 + n_first, 1 + n_first + rows.shape[1])
    functions[:, own] = -special.expit(zeta)[:, None] * rows
    return functions
