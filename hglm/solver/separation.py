"""Effects so large that they fit their rows all or nothing: fixed ones, and random terms."""

from functools import partial

import numpy as np

from hglm._typing import Bools, Floats
from hglm.families import Family
from hglm.families.binomial import Binomial
from hglm.families.ordinal import Ordinal
from hglm.solver.h_likelihood import HLikelihood
from hglm.solver.mode import Mode
from hglm.solver.rows import Records, Response

# β's weak prior holds a direction if it gives over this share of the information in it.
_HELD_BY_PRIOR = 1e-4
# A coefficient takes part in such a direction if it moves η by this share of the most any does.
_TAKES_PART = 0.01
# The mean square of a term's effects, in logits, from which its levels span odds of millions.
_HUGE = 15.0
# The square of each link's unit in logits: the ratio of the variances of their distributions.
_IN_LOGITS = {"logit": 1.0, "probit": np.pi**2 / 3, "cloglog": 2.0}
# A row is certain if it expects fewer than this many of its rarer outcome.
_CERTAIN = 0.05


def separated_coefficients(h: HLikelihood, mode: Mode, moves: Floats | None = None) -> Bools:
    """Find the coefficients that only β's weak prior keeps finite.

    Each row of `moves` is how far β goes with one standard error of some other parameters.
    """
    if not h.beta_precision.any():
        return np.zeros(len(h.beta_precision), dtype=bool)
    # With S the information about β, the prior's share of it in each direction.
    root = mode.hessian.schur_root_inverse
    spread = (root if moves is None else np.vstack([root, moves])) * np.sqrt(h.beta_precision)
    if np.square(spread).sum() < _HELD_BY_PRIOR:
        return np.zeros(len(h.beta_precision), dtype=bool)
    directions, shares, _ = np.linalg.svd(spread.T)
    loose = shares**2 > _HELD_BY_PRIOR
    roots = np.sqrt(np.where(h.beta_precision > 0, h.beta_precision, np.inf))
    moves = np.abs(h.layout.basis @ (directions[:, loose] / roots[:, None]))
    moves *= h.layout.column_ranges[:, None]
    return (moves > _TAKES_PART * moves.max(axis=0)).any(axis=1)


def term_separates(h: HLikelihood, mode: Mode, response: Response, span: slice) -> bool:
    """Tell whether a term's effects are huge, and leave a quarter of the responses certain."""
    family = response.family
    if not isinstance(family, Binomial | Ordinal) or family.link.name not in _IN_LOGITS:
        return False
    huge = _HUGE / _IN_LOGITS[family.link.name]
    if np.abs(mode.coef[span] * h.layout.largest_entries[span]).max() ** 2 < huge / 2:
        return False
    effects = np.zeros(h.size)
    effects[span] = mode.coef[span]
    sums = h.rows.sum_over_records(partial(_sums, family), response, [mode.coef, effects], [])
    mean_square, share_certain = sums / h.rows.n_records
    return bool(mean_square > huge and share_certain > 0.25)


def _sums(family: Family, records: Records) -> Floats:
    eta, effects = records.products
    mu = family.link.inverse(eta + records.offset)
    if isinstance(family, Ordinal):
        expected_rarer = records.weights * (1 - family.chances(mu).max(axis=0))
    else:
        expected_rarer = records.weights * family.variance(mu)
    return np.array([np.square(effects).sum(), (expected_rarer < _CERTAIN).sum()])
