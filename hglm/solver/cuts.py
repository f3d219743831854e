"""What the uncertainty of an ordinal response's cuts passes on to the coefficients."""

from dataclasses import replace

import numpy as np

from hglm._typing import Bools, Floats
from hglm.families.ordinal import Ordinal
from hglm.solver.separation import separated_coefficients
from hglm.solver.solution import Maximum
from hglm.solver.working import WorkingModel

# A direction of the gaps with less than this share of their information is flat.
_FLAT = 1e-12
# The standard error that stands for that of a log gap which only the end of its range holds.
_UNBOUNDED = 1e3


def conditional_covariance(maximum: Maximum) -> Floats:
    """Give the covariance of the solver's β and θ, with all of θ but the gaps taken as known.

    The gaps set the scale of β, so unlike a variance they cannot be taken as known.
    """
    hessian = maximum.mode.hessian
    gaps = maximum.criterion.parameters.of_family
    moves, errors = _errors_of_gaps(maximum)
    n_theta = len(maximum.theta)
    with_gaps = errors @ np.hstack([moves, np.eye(n_theta)[gaps]])
    given_gaps = hessian.schur_root_inverse.T @ hessian.schur_root_inverse
    return np.pad(given_gaps, (0, n_theta)) + with_gaps.T @ with_gaps


def separated_with_gaps(maximum: Maximum) -> Bools:
    """Find the separated coefficients, with those that can run off only as a gap widens.

    Those are the coefficients of rows that share at most one category with the others.
    """
    family = maximum.dispersions.response.family
    assert isinstance(family, Ordinal)
    moves, errors = _errors_of_gaps(maximum)
    stopped = _UNBOUNDED * moves[family.widest_gaps]
    spread = np.vstack([errors @ moves, stopped])
    return separated_coefficients(maximum.criterion.h, maximum.mode, spread)


def _errors_of_gaps(maximum: Maximum) -> tuple[Floats, Floats]:
    """Give β's derivatives in each log gap, and R for which R' R is the log gaps' covariance."""
    gaps = maximum.criterion.parameters.of_family
    derivatives = maximum.local.derivatives
    moves = maximum.mode.hessian.solve_each(derivatives.of_gradient[gaps])
    explained = derivatives.of_gradient[gaps] @ moves.T
    values, vectors = np.linalg.eigh(derivatives.direct_information[gaps, gaps] - explained)
    errors = (vectors / np.sqrt(np.maximum(values, _FLAT * abs(values[-1])))).T
    return moves[:, maximum.criterion.h.q :], errors


def given_the_cuts(maximum: Maximum, working: WorkingModel, covariance: Floats) -> WorkingModel:
    """Take the cuts' part out of a `covariance` of β and θ, and keep it as slopes in the cuts."""
    family = maximum.dispersions.response.family
    assert isinstance(family, Ordinal)
    assert working.beta_excess is not None
    hessian = maximum.mode.hessian
    p = len(hessian.schur_root)
    gaps = maximum.criterion.parameters.of_family
    of_gaps = covariance[p:, p:][gaps, gaps]
    beta_in_gaps = np.linalg.pinv(of_gaps, hermitian=True) @ covariance[p:, :p][gaps]
    pairs = zip(maximum.local.derivatives.of_gradient[gaps], beta_in_gaps, strict=True)
    in_gaps = np.array([hessian.eliminate(own)[0] + hessian.follow(beta) for own, beta in pairs])
    in_cuts = np.linalg.pinv(family.cuts_in_search_point) @ in_gaps
    return replace(
        working,
        hessian=replace(working.hessian, in_cuts=in_cuts),
        beta_excess=working.beta_excess - beta_in_gaps.T @ of_gaps @ beta_in_gaps,
    )
