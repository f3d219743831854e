"""What the fit would say of each record without that record, from the fit's leverages.

A large claim pulls its own level's effect towards itself, and so hides part of its residual. Left
out, it cannot. The formulas are exact for one conjugate term, and first-order otherwise.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hglm._typing import Floats
from hglm.families import Family, Multiplicative
from hglm.solver.credibility import conjugate_densities, joint_credibility
from hglm.solver.h_likelihood import HLikelihood
from hglm.solver.mode import Mode
from hglm.solver.parameters import Dispersions
from hglm.solver.rows import Records, Response

# Without one record, a relativity keeps at least this share of the lesser of itself and one. The
# bound is reached only where first-order formulas fail.
_LEAST_SHARE = 0.01
# A record that is fitted exactly leaves nothing to predict it from.
_MOST_LEVERAGE = 1 - 1e-9


@dataclass(frozen=True)
class LeftOut:
    """m records, each with the estimates that the other records give.

    Attributes
    ----------
    precision, volume : (m,) arrays
        w/φ, and the record's information about η times φ.
    eta_at_mode, eta : (m,) arrays
        The predictor at h's mode, and with credibility estimates; both from all records.
    leverage : (m,) array
        The derivative of a record's fitted mean in its own response.
    term_leverages : (K, m) array
        Each random term's share of that.
    effects, effects_without : (K, m) arrays
        Each term's part of η, from all records and without the record itself.
    conjugate : (K,) bool array
        Which terms are conjugate and multiplicative.
    mean_relativities : (K,) array
        For those, the mean of the levels' relativities, if an intercept could take it; else one.
    """

    family: Family
    y: Floats
    precision: Floats
    volume: Floats
    scale_columns: Floats
    eta_at_mode: Floats
    eta: Floats
    leverage: Floats
    term_leverages: Floats
    effects: Floats
    effects_without: Floats
    conjugate: Floats
    mean_relativities: Floats


class LeaveOneOut:
    """Sums over records that are each left out in turn, at given dispersions.

    Attributes
    ----------
    credibility : list of arrays
        For each term, one less each effect's posterior variance over its prior one.
    """

    def __init__(self, h: HLikelihood, dispersions: Dispersions, mode: Mode, fitted: Mode) -> None:
        self._h = h
        self._response = dispersions.response
        conjugate = np.isin(np.arange(len(h.spans)), list(conjugate_densities(dispersions)))
        means = np.array([np.exp(fitted.coef[span]).mean() for span in h.spans])
        centred = conjugate & (h.layout.constant() is not None)
        self._describe = partial(
            _left_out, self._response, conjugate, np.where(centred, means, 1.0)
        )
        on_data, on_prior = h.trace_weights(fitted.hessian)
        self.credibility = [1 - on_prior[span] * fitted.prior.curvature[span] for span in h.spans]
        self._vectors = [mode.coef, fitted.coef]
        self._entries = [on_data]
        for span in h.spans:
            own_effects = np.zeros(h.size)
            own_effects[span] = fitted.coef[span]
            self._vectors.append(own_effects)
            # With C the inverse, these weights give t_k' C t for a row t whose term's part is t_k.
            ends = h.layout.entries.left, h.layout.entries.right
            ends_inside = sum((end >= span.start) & (end < span.stop) for end in ends)
            self._entries.append(on_data * ends_inside / 2)

    @classmethod
    def of(
        cls, h: HLikelihood, mode: Mode, dispersions: Dispersions, tol: float
    ) -> "LeaveOneOut | None":
        """Linearise the fit in the responses; None if that fails."""
        if (fitted := joint_credibility(h, mode, dispersions, tol)) is None:
            return None
        curvature = fitted.prior.curvature.copy()
        for k, density in conjugate_densities(dispersions).items():
            assert isinstance(density.distribution, Multiplicative)
            # With this curvature a leverage is a record's exact weight in its credibility estimate.
            exponent = 2 - density.distribution.power
            curvature[h.spans[k]] = density.alpha * np.exp(exponent * fitted.coef[h.spans[k]])
        prior = replace(fitted.prior, curvature=curvature)
        data = h.rows.expand(fitted.coef, dispersions.response, "expected")
        if (hessian := h.factorise(data, prior)) is None:
            return None
        return cls(h, dispersions, mode, replace(fitted, data=data, prior=prior, hessian=hessian))

    def sum(self, function: Callable[[LeftOut], Floats]) -> Floats:
        """Add up a function of the records."""
        summand = partial(_apply, function, self._describe)
        return self._h.rows.sum_over_records(summand, self._response, self._vectors, self._entries)

    def sum_by_level(self, term: int, function: Callable[[LeftOut], Floats]) -> Floats:
        """Add up one number for each record, within the levels of a term of intercepts."""
        apply = partial(_apply, function, self._describe)
        (sums,) = self._h.rows.sum_by_level(
            lambda records: [apply(records)],
            self._response,
            self._h.spans[term],
            self._vectors,
            self._entries,
        )
        return sums


def _apply(
    function: Callable[[LeftOut], Floats], describe: Callable[[Records], LeftOut], records: Records
) -> Floats:
    return function(describe(records))


def _left_out(
    response: Response, conjugate: Floats, mean_relativities: Floats, records: Records
) -> LeftOut:
    family = response.family
    precision = records.relative_weights * np.exp(-response.log_scale)
    eta_at_mode, eta = records.products[:2] + records.offset
    effects = records.products[2:]
    curvature = family.expected_curvature(eta)
    weight = precision * curvature
    leverage = np.minimum(weight * records.forms[0], _MOST_LEVERAGE)
    # The deletion formula of least squares: an estimate falls by C t score / (1 − leverage).
    score = precision * family.expand(records.y, eta)[1]
    falls = records.forms[1:] * score / (1 - leverage)
    effects_without = effects - falls
    # A credibility estimate is linear in the response as u, not as log u.
    least = _LEAST_SHARE * np.exp(-np.maximum(effects[conjugate], 0.0))
    shares = np.maximum(1 - falls[conjugate], least)
    effects_without[conjugate] = effects[conjugate] + np.log(shares)
    return LeftOut(
        family=family,
        y=records.y,
        precision=precision,
        volume=records.relative_weights * curvature,
        scale_columns=records.scale_columns,
        eta_at_mode=eta_at_mode,
        eta=eta,
        leverage=leverage,
        term_leverages=weight * records.forms[1:],
        effects=effects,
        effects_without=effects_without,
        conjugate=conjugate,
        mean_relativities=mean_relativities,
    )
