"""How uncertain β's covariance V is, because θ is: what Satterthwaite's method needs."""

import numpy as np

from hglm._typing import Floats
from hglm.solver.solution import Maximum, Sampling
from hglm.solver.standard_errors import inner_parameters, observed_information

#: Up to this many rows the information is the observed one, which takes further evaluations. Beyond
#: it, the average information of the search is as good, and costs nothing.
SMALL_DESIGN = 5_000
# A direction with less than this share of the information is flat, and taken as known.
_FLAT = 1e-8


def covariance_noise(maximum: Maximum, separated: bool = False) -> Floats:
    """Give equation (22): D_k = Σ_i R_ik ∂V/∂θ_i, where R R' is the covariance of θ.

    V is the β block of H⁻¹, so ∂V/∂θ = −G' (∂H/∂θ) G for β's columns G of H⁻¹. To first order
    the variance of an estimate l' V l is then Σ_k (l' D_k l)².
    """
    criterion = maximum.criterion
    hessian = maximum.mode.hessian
    covariance = hessian.schur_root_inverse.T @ hessian.schur_root_inverse
    free = inner_parameters(criterion.parameters, maximum.theta)
    if separated and criterion.parameters.family.has_gaps:
        # A gap that runs off with β has so large an error that no first order holds.
        free[criterion.parameters.of_family] = False
    if not (free.any() and len(covariance)):
        return np.zeros((0, *covariance.shape))
    information = np.full((1, 1), np.nan)
    if criterion.h.rows.n_records <= SMALL_DESIGN:
        information = observed_information(criterion, maximum.optimum, free)
    if not np.isfinite(information).all():
        information = _average_information(maximum)[np.ix_(free, free)]
    values, vectors = np.linalg.eigh(information)
    known = values > _FLAT * values[-1]
    columns = np.column_stack([hessian.follow(column) for column in covariance])
    slopes = -maximum.local.derivatives.forms(columns)[free]
    return np.einsum("ik,iab->kab", vectors[:, known] / np.sqrt(values[known]), slopes)


def _average_information(maximum: Maximum) -> Floats:
    """Give that about θ, with β profiled out."""
    p = maximum.criterion.n_beta
    whole = maximum.optimum.point.information
    return whole[p:, p:] - whole[p:, :p] @ np.linalg.solve(whole[:p, :p], whole[:p, p:])


def sampling(maximum: Maximum, separated: bool = False) -> Sampling:
    """Give it over all the user's columns, with zeros for those that have no coefficient."""
    layout = maximum.criterion.h.layout
    to_user = np.eye(len(layout.kept))[:, layout.kept] @ layout.basis
    noise = to_user @ covariance_noise(maximum, separated) @ to_user.T
    return Sampling(noise, to_user @ np.linalg.solve(layout.gram, to_user.T))
