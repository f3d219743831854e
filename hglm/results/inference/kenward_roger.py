"""Kenward and Roger's (1997) covariance of β, for a linear mixed model fitted by REML."""

import numpy as np
from scipy import sparse

from hglm._typing import Floats
from hglm.errors import ModelError
from hglm.estimates import Estimates
from hglm.formula import Design
from hglm.results.inference.variance_parts import columns_of, is_plain_normal, parts_of
from hglm.solver.solution import Sampling

# The matrices are dense, of this order at most.
_MOST_EFFECTS = 2_500


def kenward_roger(estimates: Estimates, design: Design | None) -> Sampling:
    """Give Φ + 2 Φ [Σ W_ij (Q_ij − P_i Φ P_j)] Φ, and the noise of Φ by the expected information.

    The responses have the covariance Ω⁻¹ = Σ σ_i G_i. Then Φ = (X' Ω X)⁻¹, P_i = −X' Ω G_i Ω X,
    Q_ij = X' Ω G_i Ω G_j Ω X, and W is the inverse of the information about the σ_i.
    """
    design = _checked(estimates, design)
    x, matrices, covariance, n_residual = _reduced(estimates, design)
    precision = np.linalg.inv(covariance)
    weighted = precision @ x
    phi = np.linalg.inv(x.T @ weighted)
    projection = precision - weighted @ phi @ weighted.T
    projected = np.array([projection @ g for g in matrices]).reshape(-1, *projection.shape)
    information = np.einsum("iab,jba->ij", projected, projected, optimize=True) / 2
    if not estimates.scale_held:
        information[-1, -1] += n_residual / estimates.scale**2 / 2
    sizes = np.sqrt(information.diagonal())
    values, vectors = np.linalg.eigh(information / np.outer(sizes, sizes))
    known = values > 1e-10
    root = vectors[:, known] / np.sqrt(values[known]) / sizes[:, None]
    # With M_k = Σ_i root_ik G_i Ω X Φ, the sum in brackets is that of M_k' (Ω − Ω X Φ X' Ω) M_k.
    moves = np.array([g @ weighted @ phi for g in matrices]).reshape(-1, *x.shape)
    moves = np.einsum("ik,iab->kab", root, moves)
    adjusted = phi + 2 * (moves.transpose(0, 2, 1) @ projection @ moves).sum(axis=0)

    to_user = np.eye(len(estimates.beta))[:, estimates.estimated]
    plain = design.fixed.tosparse()[:, np.flatnonzero(estimates.estimated)]
    unweighted = np.linalg.inv((plain.T @ plain).toarray())
    noise = phi @ weighted.T @ moves
    return Sampling(*(to_user @ own @ to_user.T for own in (noise, unweighted, adjusted)))


def _checked(estimates: Estimates, design: Design | None) -> Design:
    plain = all(map(is_plain_normal, estimates.terms)) and estimates.penalty is None
    if (
        not (estimates.family.quadratic and plain)
        or estimates.second
        or estimates.coefficients("scale")
    ):
        raise ModelError(
            "Kenward and Roger's method is for a Gaussian response with independent normal terms, "
            "one φ and no smooths. Use ddf='satterthwaite'."
        )
    if estimates.plan.method.value == "ML" or estimates.by_moments:
        raise ModelError("Kenward and Roger's method needs a fit by REML, the default method.")
    if design is None:
        raise ModelError("Kenward and Roger's method needs the fitted rows in memory.")
    if len(estimates.beta) + sum(term.modes.size for term in estimates.terms) > _MOST_EFFECTS:
        raise ModelError(
            f"Kenward and Roger's method takes up to {_MOST_EFFECTS:,} effects. With more, "
            "ddf='satterthwaite' gives nearly the same."
        )
    return design


def _reduced(estimates: Estimates, design: Design) -> tuple[Floats, list[Floats], Floats, int]:
    """Rotate the weighted rows onto the span of X and Z. The other rows are pure residuals.

    Gives X, the G_i of the free dispersions with φ's last, Ω⁻¹, and the number of those rows.
    """
    n = design.fixed.n_rows
    by_term = [
        columns_of(group, rows)
        for group, rows in zip(design.spec.groups, design.groups, strict=True)
    ]
    blocks = [design.fixed.tosparse()[:, np.flatnonzero(estimates.estimated)]]
    blocks += [z for columns in by_term for z in columns]
    weights = np.ones(n) if design.volume is None else design.volume
    whole = sparse.diags_array(np.sqrt(weights)) @ sparse.hstack(blocks)
    gram = (whole.T @ whole).toarray()
    norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    spanned = values > 1e-12 * values[-1]
    rotated = (vectors[:, spanned] * np.sqrt(values[spanned])).T * norms
    pieces = iter(np.split(rotated, np.cumsum([block.shape[1] for block in blocks])[:-1], axis=1))
    x = next(pieces)
    covariance = estimates.scale * np.eye(len(x))
    matrices = []
    for term, group in zip(estimates.terms, design.spec.groups, strict=True):
        z = [next(pieces) for _ in group.columns]
        for a, b in parts_of(group):
            product = z[a] @ z[b].T
            matrix = product if a == b else product + product.T
            covariance += term.covariance[a, b] * matrix
            matrices += [] if term.held else [matrix]
    matrices += [] if estimates.scale_held else [np.eye(len(x))]
    return x, matrices, covariance, n - len(x)
