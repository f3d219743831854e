"""Estimates whose intervals for effects and predictions allow for the dispersions."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from hglm._typing import Floats
from hglm.errors import ApproximationWarning, ModelError, warn
from hglm.estimates import Estimates, FittedTerm, Widening
from hglm.formula import DesignSpec, GroupSpec
from hglm.results.inference.dispersions import critical_value
from hglm.results.inference.reference import t_quantile
from hglm.solver.averaging import Averaged, average
from hglm.solver.working import WorkingModel


def widened(estimates: Estimates, spec: DesignSpec) -> Estimates:
    """Work out what the working model adds to the intervals. A fit leaves that until it is read."""
    if (model := estimates.working) is None:
        return estimates
    estimates = replace(estimates, working=None)
    for_scale = float(t_quantile(0.05, np.array(estimates.scale_df))) / critical_value(0.05)
    averaged = _average(model)
    if averaged is None and for_scale == 1:
        return estimates
    groups = [group for predictor in spec.predictors for group in predictor.groups]
    terms = _widened_terms(estimates.all_terms, groups, averaged, for_scale)
    n_first = len(estimates.terms)
    return replace(
        estimates,
        terms=terms[:n_first],
        second=estimates.second and replace(estimates.second, terms=terms[n_first:]),
        hessian=averaged.hessian if averaged and estimates.hessian else estimates.hessian,
    )


def _average(model: WorkingModel) -> Averaged | None:
    try:
        return average(model)
    except ModelError:
        warn(
            "The likelihood is not concave enough to average over the variances, so intervals for "
            "effects and predictions take them as known. Those intervals may be too narrow.",
            ApproximationWarning,
        )
        return None


def _widened_terms(
    terms: list[FittedTerm], groups: list[GroupSpec], averaged: Averaged | None, for_scale: float
) -> tuple[FittedTerm, ...]:
    """Hand each term its part. Each independent block of its columns is a term to the solver."""
    of_blocks = _variances(averaged) if averaged and averaged.exact and terms else []
    found = []
    number = 0
    for term, group in zip(terms, groups, strict=True):
        variances = term.errors**2
        unseen = np.zeros_like(term.covariance)
        for block in map(list, group.blocks):
            if of_blocks:
                variances[block] = of_blocks[number].reshape(len(block), -1)
            if averaged and number in averaged.unseen:
                unseen[np.ix_(block, block)] = averaged.unseen[number]
            number += 1
        gains = np.maximum(for_scale**2 * variances - term.errors**2, 0.0)
        # A variance that is held at zero leaves only rounding.
        present = (term.errors > 0) | (unseen.diagonal() > 0)[:, None]
        found.append(replace(term, widening=Widening(gains * present, unseen)))
    return tuple(found)


def _variances(averaged: Averaged) -> list[Floats]:
    """Give those of the user's effects, for each term of the solver's."""
    edges = np.cumsum([len(basis) * count for basis, count in averaged.hessian.bases])
    effects = sparse.eye_array(edges[-2], edges[-1], format="csr")
    return np.split(averaged.hessian.variances(effects), edges[:-2])
