"""The linear model that stands for a fit on some rows: a score and a weight for each."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from hglm._typing import Floats, Ints
from hglm.assembly.response import observe
from hglm.errors import ModelError
from hglm.estimates import Estimates
from hglm.families.paired import Paired
from hglm.formula import Design
from hglm.results.predicting.distribution import RowDistribution, second_at_modes
from hglm.results.predicting.prediction import fixed_part, random_part, row_precision

# The step in η over which the slope of the mean is taken.
_STEP = 1e-4
# A term with fewer levels takes little of a candidate's information, beyond its own margin.
_MANY_LEVELS = 100


@dataclass(frozen=True)
class Absorbed:
    """A fitted term of many levels, whose effects would adapt to any further term.

    Attributes
    ----------
    codes : (n,) int array
        Each row's level.
    variances : (levels,) array
        1 / (the level's weight + the precision of its prior).
    """

    codes: Ints
    variances: Floats


@dataclass(frozen=True)
class WorkingRows:
    """Each row's score s = (y − m) m′ / v and weight W = m′² / v.

    Here m and v are the mean and the variance of the response y, and m′ is the slope of m in η.
    """

    scores: Floats
    weights: Floats
    absorbed: Absorbed | None = None

    @classmethod
    def of(cls, estimates: Estimates, design: Design, were_fitted: bool) -> "WorkingRows":
        """Take rows with their response. The effects have adapted only to the fitted ones."""
        role = design.spec.second_role
        family = Paired.of(estimates.family, role) if role else estimates.family
        rows = observe(design, family, estimates.loading.cap)
        eta = fixed_part(estimates, replace(design, offset=rows.offset))
        eta += random_part(estimates, design, credibility=not were_fitted)
        precision = row_precision(estimates, design, rows.weights)
        zeta = second_at_modes(estimates, design)
        distribution = RowDistribution.of(estimates, design, precision, zeta)
        counts = np.ones(len(rows.y), dtype=bool)
        if role == "hurdle":  # The zeros say nothing of η, and the other rows all that there is.
            distribution, counts = replace(distribution, zeros=None), rows.y != 0
        inverse = estimates.family.link.inverse
        with np.errstate(all="ignore"):
            mu = inverse(eta)
            slope = distribution.mean(inverse(eta + _STEP)) - distribution.mean(
                inverse(eta - _STEP)
            )
            slope *= counts / (2 * _STEP)
            ratio = np.nan_to_num(slope / distribution.variance(mu), posinf=0.0, neginf=0.0)
            scores = np.nan_to_num((rows.y - distribution.mean(mu)) * ratio)
        weights = np.nan_to_num(slope * ratio)
        if not weights.sum() > 0 or estimates.scale_on_bound:
            raise ModelError(
                "This model's rows have no finite, positive variance, so further terms cannot be "
                "judged from its residuals."
            )
        absorbed = _thinnest(estimates, design, weights) if were_fitted else None
        return cls(scores, weights, absorbed)

    def placed(self, positions: Ints, n: int) -> "WorkingRows":
        """Put these rows among n, of which the others count for nothing."""
        if len(positions) == n:
            return self

        def spread(values: np.ndarray) -> np.ndarray:
            out = np.zeros(n, dtype=values.dtype)
            out[positions] = values
            return out

        absorbed = self.absorbed and replace(self.absorbed, codes=spread(self.absorbed.codes))
        return WorkingRows(spread(self.scores), spread(self.weights), absorbed)

    def dispersion(self, units: Ints | None = None) -> float:
        """Give Σ s² over its expectation, by row or with the scores of each unit added up first."""
        expected = self.weights.sum()
        if self.absorbed:
            expected -= self.weights**2 @ self.absorbed.variances[self.absorbed.codes]
        sums = self.scores if units is None else np.bincount(units, self.scores)
        return float(sums @ sums / expected)

    def shared(self, cells: Ints, n_cells: int) -> sparse.csr_array:
        """Give A, such that the absorbed term takes A′ A of the information about some cells."""
        assert self.absorbed
        codes, variances = self.absorbed.codes, self.absorbed.variances
        values = self.weights * np.sqrt(variances)[codes]
        return sparse.csr_array((values, (codes, cells)), (len(variances), n_cells))

    def after(self, change: Floats) -> "WorkingRows":
        """Give the scores once η has changed by so much, and any absorbed effects have followed."""
        if absorbed := self.absorbed:
            sums = np.bincount(absorbed.codes, self.weights * change, len(absorbed.variances))
            change = change - (absorbed.variances * sums)[absorbed.codes]
        return replace(self, scores=self.scores - self.weights * change)


def are_fitted_rows(estimates: Estimates, design: Design) -> bool:
    """Tell whether these are the rows of the fit, by their number, their levels and their total."""
    assert design.response is not None
    total = design.response @ (
        np.ones(len(design.rows)) if design.weights is None else design.weights
    )
    has_total = estimates.totals is None or np.isclose(total, estimates.totals.actual, rtol=1e-9)
    has_levels = all((rows.codes >= 0).all() for rows in design.groups)
    return bool(len(design.rows) == estimates.nobs and has_total and has_levels)


def _thinnest(estimates: Estimates, design: Design, weights: Floats) -> Absorbed | None:
    """Choose the random intercept of many levels that has most degrees of freedom, if any."""
    best, most = None, 0.0
    for term, rows in zip(estimates.terms, design.groups, strict=True):
        is_intercept = term.columns == ("Intercept",) and rows.codes.ndim == 1
        if not (is_intercept and len(term.levels) > _MANY_LEVELS and term.covariance[0, 0] > 0):
            continue
        own = np.bincount(rows.codes, weights, len(term.levels))
        prior = term.distribution.expand(term.modes[0])[2] / term.covariance[0, 0]
        if (df := (own / (own + prior)).sum()) > most:
            best, most = Absorbed(rows.codes, 1 / (own + prior)), df
    return best
