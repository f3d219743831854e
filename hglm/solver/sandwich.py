"""The cluster-robust covariance (Liang and Zeger, 1986), where every term is nested in clusters.

The marginal likelihood is then a product over the clusters. The spread of their scores takes the
place of the variance that the model gives those scores.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from hglm._typing import Floats, Ints
from hglm.solver.adjusted_profiles import logdet_gradients
from hglm.solver.problem import Problem
from hglm.solver.rows.clustered import ClusterSums
from hglm.solver.solution import Maximum, Solution
from hglm.solver.theta_derivatives import DIFFERENCE_STEP, difference_stencil


class Sandwich(NamedTuple):
    """A robust covariance of the solver's β and θ.

    Attributes
    ----------
    effective_clusters : array
        For each of the user's columns, how many equal clusters its coefficient rests on, in effect.
        NaN for one that is penalised or has no estimate.
    """

    covariance: Floats
    effective_clusters: Floats


def sandwich(maximum: Maximum, problem: Problem, solution: Solution, assumed: Floats) -> Sandwich:
    """Give A M A + E, from the covariance of β and θ that the model has `assumed`.

    That has zeros for what it takes as known. It is split into A, the covariance of β and the
    response's parameters ψ given the terms' variances, and E, what those variances add. Then

    M = G / (G − 1) (n − 1) / (n − k) Σ (u − ū) (u − ū)' + P

    for the scores u in β and ψ of G clusters, n rows and k parameters. P is β's penalty, so a
    smooth keeps the allowance for its bias, and a separated coefficient its huge error.
    """
    h = maximum.criterion.h
    parameters = maximum.criterion.parameters
    p = h.size - h.q
    estimated = np.flatnonzero(assumed.diagonal()[p:] > 0)
    # In an exponential family the mean is orthogonal to ψ, which then needs no scores.
    n_response = 0 if parameters.family.exponential else parameters.n_response
    psi = estimated[estimated < n_response]
    robust = np.append(np.arange(p), p + psi)
    bread = _given(assumed, robust, p + estimated[estimated >= n_response])

    scores, effective_clusters = _cluster_sums(maximum, problem, solution, psi)
    scores -= scores.mean(axis=0)
    n, g = problem.n_records, problem.n_clusters
    factor = g / (g - 1) * (n - 1) / max(n - solution.fixed_df - len(psi), 1.0)
    penalty = np.pad(maximum.mode.prior.curvature[h.q : h.size], (0, len(psi)))
    moves = scores @ bread
    covariance = assumed.copy()
    own = np.ix_(robust, robust)
    covariance[own] = (
        (covariance[own] - bread) + factor * moves.T @ moves + (bread * penalty) @ bread
    )
    return Sandwich(covariance, effective_clusters)


def _given(covariance: Floats, own: Ints, others: Ints) -> Floats:
    """Give the covariance of some parameters, were the others known."""
    cross = covariance[np.ix_(others, own)]
    explained = cross.T @ np.linalg.solve(covariance[np.ix_(others, others)], cross)
    return covariance[np.ix_(own, own)] - explained


def _cluster_sums(
    maximum: Maximum, problem: Problem, solution: Solution, psi: Ints
) -> tuple[Floats, Floats]:
    """Give each cluster's scores in the solver's β and in ψ, and the effective numbers of clusters.

    Those are (Σ γ)² / Σ γ², for the clusters' parts γ of a coefficient's variance under the model
    (Carter, Schnepel and Steigerwald, 2017).
    """
    h = maximum.criterion.h
    layout = h.layout
    hessian = maximum.mode.hessian
    n_columns = len(layout.kept)
    to_user = np.eye(n_columns)[:, layout.kept] @ layout.basis
    judged = np.flatnonzero(layout.kept)[~layout.penalised]
    directions = np.zeros((h.q + n_columns, len(judged)))
    root_inverse = hessian.schur_root_inverse
    for k, move in enumerate(to_user[judged] @ root_inverse.T @ root_inverse):
        directions[:, k] = np.append(hessian.follow(move)[: h.q], to_user @ move)
    stencils = (difference_stencil(maximum.criterion.parameters, maximum.theta, k) for k in psi)
    shifts, covariance = _posterior(maximum)
    summand = ClusterSums(
        n_clusters=problem.n_clusters,
        starts=[span.start for span in h.spans],
        in_second=np.append(layout.in_second[: h.q], problem.in_second),
        coef=np.append(maximum.mode.coef[: h.q], np.nan_to_num(solution.beta)),
        shifts=shifts,
        covariance=covariance,
        response=maximum.dispersions.response,
        stencils=[(below.response, above.response) for below, _, above in stencils],
        step=DIFFERENCE_STEP,
        directions=directions,
    )
    sums = problem.parts.reduce(summand)
    in_beta, in_psi, parts = np.split(sums, [n_columns, n_columns + len(psi)], axis=1)
    effective_clusters = np.full(n_columns, np.nan)
    effective_clusters[judged] = parts.sum(axis=0) ** 2 / np.square(parts).sum(axis=0)
    return np.hstack([in_beta @ to_user, in_psi]), effective_clusters


def _posterior(maximum: Maximum) -> tuple[Floats, sparse.csr_array]:
    """Give the effects' means less their modes, and their covariance, as in equation (19).

    A row's score, averaged over those, is its part of the gradient of Laplace's p_v. Where β
    maximises h its equation is h's own, so they are zeros.
    """
    h = maximum.criterion.h
    mode = maximum.mode
    if maximum.criterion.joint_mode or not h.q:
        return np.zeros(h.q), sparse.csr_array((h.q, h.q))
    weights = h.trace_weights(mode.hessian, whole=False)
    (logdet_gradient,) = logdet_gradients(h, mode, maximum.dispersions, [weights])
    shifts = mode.hessian.eliminate(-logdet_gradient / 2)[0][: h.q]
    # Trace weights are doubled off the diagonal, and a pair may have several entries.
    low, high = np.sort(h.layout.entries.coded, axis=0).astype(np.int64)
    own = np.flatnonzero((low >= 0) & (high < h.q))
    own = own[np.unique(low[own] * h.q + high[own], return_index=True)[1]]
    half = sparse.csr_array((weights.on_data[own] / 2, (low[own], high[own])), shape=(h.q, h.q))
    return shifts, sparse.csr_array(half + half.T)
