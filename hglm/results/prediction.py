"""Predictions from a design and estimates."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from hglm._typing import Floats
from hglm.errors import ModelError
from hglm.families import Normal, choose
from hglm.formula import Design, DesignSpec, GroupRows
from hglm.results.estimates import Estimates
from hglm.results.population import population_mean

EFFECTS = ("credibility", "mode", "population")


class Predictor:
    """What every result has: a formula's learnt state, and perhaps the rows it was fitted to."""

    def __init__(self, spec: DesignSpec, design: Design | None) -> None:
        self._spec, self._design = spec, design

    @property
    def formula(self) -> str:
        """The model's formula."""
        return self._spec.formula

    def _rows(self) -> Design:
        """Give the fitted rows."""
        if self._design is None:
            raise ModelError("This result holds no data rows: pass the data.")
        return self._design

    def _predict(self, mean: Callable[[Design], Floats], data: Any, **options: Any) -> pd.Series:
        """Give one value for each input row, NaN where a predictor is missing."""
        name = self._spec.response_name
        if data is None:
            if options["exposure"] is not None or options["offset"] is not None:
                raise ModelError("To predict with another exposure or offset, pass the data too.")
            return pd.Series(mean(self._rows()), self._rows().index, name=name)
        design = self._spec.apply(data, **options)
        values = np.full(design.n_input, np.nan)
        values[design.rows] = mean(design)
        return pd.Series(values, design.input_index, name=name)


def predict_mean(estimates: Estimates, design: Design, effects: str) -> Floats:
    """Give each row's expected response, over its exposure where it has one."""
    link, eta = estimates.family.link, fixed_part(estimates, design)
    with np.errstate(over="ignore"):
        if choose("kind of effects", effects, EFFECTS) == "population":
            variance, others = np.zeros(len(eta)), []
            for term, rows in zip(estimates.terms, design.groups, strict=True):
                if isinstance(term.distribution, Normal):
                    variance += prior_variance(term.covariance, rows)
                else:
                    others.append((term.distribution, float(term.covariance[0, 0])))
            mean = population_mean(link, eta, variance, others)
        else:
            mean = link.inverse(eta + random_part(estimates, design, effects == "credibility"))
    if effects == "population" and np.isposinf(mean).any():
        raise ModelError("The mean over these effects is infinite.")
    return mean if design.exposure is None else mean * design.exposure


def fixed_part(estimates: Estimates, design: Design) -> Floats:
    """Give Xβ plus the offset. An aliased column adds nothing."""
    eta = design.fixed.dot(np.nan_to_num(estimates.beta))
    return eta if design.offset is None else eta + design.offset


def random_part(estimates: Estimates, design: Design, credibility: bool) -> Floats:
    """Give Σ Z v, with the prior for the code -1 of an unseen level."""
    total = np.zeros(design.fixed.n_rows)
    for term, rows in zip(estimates.terms, design.groups, strict=True):
        total += gather(term.effects(credibility), rows)
    return total


def gather(effects: Floats, rows: GroupRows) -> Floats:
    """Give each row's z' v from a (k, q + 1) array whose last column serves unseen levels."""
    picked = effects[np.arange(len(effects))[:, None], np.atleast_2d(rows.codes)]
    return (picked if rows.values is None else picked * rows.values).sum(axis=0)


def prior_variance(covariance: Floats, rows: GroupRows) -> Floats | float:
    """Give the variance of each row's z' v before any data."""
    if rows.values is None:
        return float(covariance[0, 0])
    if len(covariance) == 1:
        return covariance[0, 0] * np.square(rows.values).sum(axis=0)
    return np.einsum("ai,ab,bi->i", rows.values, covariance, rows.values)
