"""An ordinal fit's thresholds, and the marginal means of its chances and its score.

Both are functions of β and the cuts, which the delta method serves.
"""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from hglm._typing import Floats
from hglm.estimates import Estimates
from hglm.families import make_family
from hglm.families.ordinal import Ordinal
from hglm.formula import DesignSpec
from hglm.report.document import label
from hglm.results.inference.parts import DeltaMethod, Part
from hglm.results.inference.reference import Reference
from hglm.results.predicting.chances import ordinal_family

_TITLES = {"mean": "chance", "cumulative": "cumulative chance", "score": "mean score"}


def categories(estimates: Estimates, spec: DesignSpec) -> pd.Series:
    """Give every category's label by its score, with those that no fitted row had."""
    if labels := spec.sources.categories:
        return pd.Series(list(labels), np.arange(1.0, len(labels) + 1))
    scores = ordinal_family(estimates).scores
    return pd.Series(np.array(scores).astype(int), scores)


def fitted_categories(estimates: Estimates, spec: DesignSpec) -> list[Any]:
    """List the labels of those that some fitted row had."""
    return categories(estimates, spec).loc[list(ordinal_family(estimates).scores)].tolist()


def threshold_names(estimates: Estimates, spec: DesignSpec) -> list[str]:
    """Name each threshold by the categories below and above it, as in "low|medium"."""
    labels = [label(x) for x in fitted_categories(estimates, spec)]
    return [f"{below}|{above}" for below, above in pairwise(labels)]


def thresholds(family: Ordinal, beta: Floats) -> Floats:
    """Give θ = c − β₀: the cuts, less the intercept."""
    return np.array(family.cuts) - beta[0]


def threshold_table(reference: Reference, spec: DesignSpec, alpha: float) -> pd.DataFrame:
    """Tabulate the thresholds with their standard errors and intervals."""
    estimates = reference.estimates
    values = thresholds(ordinal_family(estimates), estimates.beta)
    in_beta = -np.eye(1, len(estimates.beta)).repeat(len(values), axis=0)
    functions = np.column_stack([values, in_beta, np.eye(len(values))])
    table = DeltaMethod(reference).table(functions, alpha)
    return table.set_axis(threshold_names(estimates, spec))


def ordinal_part(of_eta: Part, spec: DesignSpec, which: str) -> Part:
    """Turn the marginal means of η into the mean score, or into log odds for each category."""
    reference = of_eta.reference
    assert isinstance(reference, Reference)
    estimates = reference.estimates
    family = ordinal_family(estimates)
    cumulative = _cumulative_chances(reference, of_eta.rows)
    index = of_eta.index
    if which == "score":
        functions = -np.einsum("k,ikj->ij", np.diff(family.scores), cumulative)
        functions[:, 0] += family.scores[-1]
        scale = make_family("gaussian")
    else:
        certain = np.eye(1, cumulative.shape[2]) * np.ones((len(index), 1, 1))
        by_category = np.diff(cumulative, axis=1, prepend=0.0, append=certain)
        functions = _log_odds(cumulative if which == "cumulative" else by_category)
        labels = fitted_categories(estimates, spec)[: functions.shape[1]]
        index = _crossed(index, pd.Index(labels, name=spec.response_name))
        functions = functions.reshape(len(index), -1)
        scale = make_family("binomial")
    own = replace(estimates, family=scale)
    return Part(index, functions, DeltaMethod(reference), own, None, _TITLES[which])


def _cumulative_chances(reference: Reference, rows: Floats) -> Floats:
    """Give F(cₖ − x' β) and then its gradient in β and the cuts, by row x and by cut."""
    estimates = reference.estimates
    family = ordinal_family(estimates)
    ends = np.array(family.cuts) - (rows @ np.nan_to_num(estimates.beta))[:, None]
    values = np.where(reference.estimable(rows)[:, None], family.link.cdf(ends), np.nan)
    densities = np.exp(family.link.density(ends)[0])[:, :, None]
    gradients = -densities * rows[:, None, :], densities * np.eye(len(family.cuts))
    return np.concatenate([values[:, :, None], *gradients], axis=2)


def _log_odds(functions: Floats) -> Floats:
    chances = np.clip(functions[..., :1], 1e-300, 1 - 1e-16)
    gradients = functions[..., 1:] / (chances * (1 - chances))
    return np.concatenate([np.log(chances) - np.log1p(-chances), gradients], axis=-1)


def _crossed(outer: pd.Index, inner: pd.Index) -> pd.MultiIndex:
    cells = outer.to_frame(index=False).merge(inner.to_frame(index=False), how="cross")
    return pd.MultiIndex.from_frame(cells)
