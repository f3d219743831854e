"""The moment equations for φ and λ."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hglm._typing import Floats
from hglm.families.power import PowerVariance
from hglm.solver.criterion import Point
from hglm.solver.h_likelihood import HLikelihood
from hglm.solver.methods import HL01, correction_for
from hglm.solver.moments.left_out import LeaveOneOut, LeftOut
from hglm.solver.parameters import Parameters
from hglm.terms.independent import Independent

# The equations are differences of estimates, so they need a precise mode.
_MODE_TOLERANCE = 1e-8
# Bounds the correction for a variance function's convexity, which is of second order only.
_LEAST_CONVEXITY_FACTOR = 0.05
# A claim on a tiny exposure has a huge Pearson residual, which says little of φ. So a record may
# count for as much as it would with this share of the mean volume,
_LEAST_VOLUME = 0.01
# or for this share of X², or for this many records, whichever is most. No ordinary record is near
# the limit, so the estimate is then the usual one.
_MOST_SHARE = 0.05
_MOST_RECORDS = 100.0


@dataclass(frozen=True)
class PearsonEquation:
    """What Pearson's equation needs beside the records.

    Attributes
    ----------
    calibration : (K,) array
        Each term's share of the calibration equation.
    mean_volume : float
        The mean of `LeftOut.volume` over the `n_records`.
    """

    calibration: Floats
    mean_volume: float
    n_records: int

    def sums(self, records: LeftOut) -> Floats:
        """Give the sums of Pearson's equation, Σ a g (r² − (1 − h)) = 0.

        Here h is a record's leverage, g its row of φ's formula, and r² its squared residual.
        Without random effects this is the usual φ = X² / (n − p). The weight a = V(u′), for the
        relativity u′ that the calibrated terms predict, makes it Bühlmann and Straub's variance
        within levels, which assumes no distribution for u.

        Returns
        -------
        (3, k, k) array
            The sums of g g' times a r², times a (1 − h), and times the square of their difference.
        """
        squares, kept = _squared_residuals(records)
        squares = np.minimum(squares, self._limits(records, squares))
        if self.calibration.any():
            weight = records.family.variance(np.exp(self.calibration @ records.effects_without))
            squares = weight * squares
            kept = weight * kept
        g = records.scale_columns
        return np.array([(g * part) @ g.T for part in (squares, kept, (squares - kept) ** 2)])

    def count_limited(self, records: LeftOut) -> Floats:
        """Count the records whose r² was limited."""
        squares = _squared_residuals(records)[0]
        return np.array([np.count_nonzero(squares > self._limits(records, squares))])

    def _limits(self, records: LeftOut, squares: Floats) -> Floats:
        with_more_volume = squares * records.volume / (_LEAST_VOLUME * self.mean_volume)
        return np.maximum(with_more_volume, max(_MOST_SHARE * self.n_records, _MOST_RECORDS))


class MomentEquations(HL01):
    """Pearson's equation for φ, and the calibration equation for the λ of some terms.

    Any other parameter keeps the equation of the restricted likelihood.

    Parameters
    ----------
    shares : dict
        By the numbers of those terms, the calibration equation's share, against the restricted
        likelihood's. Each term is conjugate and multiplicative, with one free λ.
    mean_volume : float
        As in `PearsonEquation`.
    """

    def __init__(
        self,
        h: HLikelihood,
        parameters: Parameters,
        shares: Mapping[int, float],
        mean_volume: float,
    ) -> None:
        super().__init__(h, parameters, correction_for(h, parameters, "closed_form"))
        self.shares = shares
        self.calibrated = list(shares)
        by_term = np.array([shares.get(k, 0.0) for k in range(len(parameters.priors))])
        self._pearson = PearsonEquation(by_term, mean_volume, h.rows.n_records)

    def evaluate(self, x: Floats, near: Point | Floats, tol: float) -> Point | None:
        tol = min(tol, _MODE_TOLERANCE)
        if (point := super().evaluate(x, near, tol)) is None:
            return None
        if (left_out := self._leave_out(point, tol)) is None:
            return None
        n_scale = self.parameters.n_scale
        sums = left_out.sum(partial(_all_sums, self._pearson, self.calibrated))
        squares, freedom, _ = sums[: 3 * n_scale**2].reshape(3, n_scale, n_scale)
        calibration, own_squares = sums[3 * n_scale**2 :].reshape(2, -1)

        gradient = point.gradient.copy()
        information = point.information.copy()
        places = [self.parameters.spans[k].start for k in self.calibrated]
        replaced = [*range(n_scale), *places]
        information[replaced] = 0.0
        information[:, replaced] = 0.0
        # A factor that does not move the root, and makes this n / 2 times the relative error of φ.
        unit = self.h.rows.n_records / (squares + freedom)[0, 0]
        gradient[:n_scale] = unit * (squares - freedom)[0]
        information[:n_scale, :n_scale] = unit * (squares + freedom) / 2
        for j, (place, log_slope) in enumerate(self._log_slopes(x)):
            # Only pairs of records that share a level inform λ, so a record's own part goes.
            pairs = np.square(left_out.credibility[self.calibrated[j]]).sum() - own_squares[j]
            share = self.shares[self.calibrated[j]]
            gradient[place] *= 1 - share
            gradient[place] += share * log_slope * calibration[j] / 2
            information[place, place] = (1 - share) * point.information[place, place]
            information[place, place] += share * log_slope**2 * abs(pairs) / 2
        if not np.isfinite(gradient).all():
            return None
        return replace(point, gradient=gradient, information=information)

    def slopes(self, point: Point) -> Floats:
        """Give roughly minus the derivatives of the equations in θ."""
        slopes = point.information.copy()
        # A calibration equation depends on λ / φ alone.
        for k, (place, log_slope) in zip(self.calibrated, self._log_slopes(point.x), strict=True):
            slopes[place, 0] = -self.shares[k] * slopes[place, place] / log_slope
        return slopes

    def _log_slopes(self, theta: Floats) -> list[tuple[int, float]]:
        """Give each calibrated term's place in θ, and the derivative of its log λ there."""
        found = []
        for k in self.calibrated:
            prior = self.parameters.priors[k]
            span = self.parameters.spans[k]
            assert isinstance(prior, Independent)
            found.append((span.start, float(prior.variance.log_slope(theta[span])[0])))
        return found

    def evidence(self, point: Point) -> Floats:
        """Give, for each calibrated term, the χ² against λ = 0 that its estimate implies.

        For normal levels of credibility z that is Σ z / (1 − z) + log(1 − z). The same for each
        record by itself is taken off.
        """
        left_out = self._left_out_at(point)
        of_levels = [_expected_gain(left_out.credibility[k]) for k in self.calibrated]
        of_records = left_out.sum(lambda records: _expected_gain(records.term_leverages))
        return np.array(of_levels) - of_records[self.calibrated]

    def scale_covariance(self, point: Point) -> Floats:
        """Give the sandwich covariance of φ's part of θ."""
        _, freedom, noise = self._left_out_at(point).sum(self._pearson.sums)
        bread = np.linalg.inv(freedom)
        return bread @ noise @ bread

    def count_limited(self, point: Point) -> int:
        """Count the records whose part in Pearson's equation was limited."""
        return int(self._left_out_at(point).sum(self._pearson.count_limited)[0])

    def excess_noise(self, point: Point) -> list[float]:
        """Give each calibration equation's variance between levels, over its information."""
        left_out = self._left_out_at(point)
        ratios = []
        for k, (place, log_slope) in zip(self.calibrated, self._log_slopes(point.x), strict=True):
            by_level = left_out.sum_by_level(k, partial(calibration_terms, k))
            noise = np.square(log_slope * by_level / 2).sum()
            ratios.append(float(noise / point.information[place, place]))
        return ratios

    def _left_out_at(self, point: Point) -> LeaveOneOut:
        left_out = self._leave_out(point, _MODE_TOLERANCE)
        assert left_out is not None, "the equations were evaluated here"
        return left_out

    def _leave_out(self, point: Point, tol: float) -> LeaveOneOut | None:
        dispersions = self.parameters.dispersions(point.x)
        return LeaveOneOut.of(self.h, point.mode, dispersions, tol * dispersions.tolerance_factor)


def _expected_gain(credibility: Floats) -> Floats:
    z = np.clip(credibility, 0.0, 1 - 1e-12)
    return (z / (1 - z) + np.log1p(-z)).sum(axis=-1)


def _all_sums(pearson: PearsonEquation, terms: list[int], records: LeftOut) -> Floats:
    calibration = [calibration_terms(k, records).sum() for k in terms]
    own_squares = np.square(records.term_leverages[terms]).sum(axis=1)
    return np.concatenate([pearson.sums(records).ravel(), calibration, own_squares])


def _squared_residuals(records: LeftOut) -> tuple[Floats, Floats]:
    """Give r² = (1 − h)² (w/φ) (y − μ)² / E V(μ), with μ from the other records; and 1 − h."""
    family = records.family
    kept = 1 - records.leverage
    if family.link.name == "log":
        mean = np.exp(records.eta)
        changes = records.effects_without - records.effects
        mean_without = mean * np.exp(changes.sum(axis=0))
        # β's part of the prediction is left out of the residual alone, as Pearson's X² does.
        random_leverage = records.term_leverages.sum(axis=0)
        fixed_part = (records.leverage - random_leverage) * (records.y - mean) / kept
        residual = records.y - mean_without + fixed_part
        # A term that is not conjugate gave the record a weight that its own response had moved.
        moved = records.eta + changes[~records.conjugate].sum(axis=0)
        ratio = family.expected_curvature(moved) / family.expected_curvature(records.eta)
        variance_without = random_leverage / kept / family.expected_curvature(records.eta)
        kept = kept / (kept + records.leverage * ratio)
        # E V(μ) exceeds V(E μ) by half its second derivative times the variance of μ.
        convexity = family.variance_derivatives(mean_without)[1] * mean_without**2 / 2
        factor = 1 - convexity * variance_without / records.precision
        factor = np.maximum(factor, _LEAST_CONVEXITY_FACTOR)
        squares = factor * (kept * residual) ** 2 / family.variance(mean_without)
    else:
        # As score² / weight this keeps its digits where a probability rounds to zero or one.
        score = family.expand(records.y, records.eta)[1]
        squares = score**2 / np.maximum(family.expected_curvature(records.eta), 1e-300)
    return squares * records.precision, kept


def calibration_terms(term: int, records: LeftOut) -> Floats:
    """Give each record's part of the calibration equation, Σ (w/φ) m^(1−p) (1 − h) (y − μ) δ = 0.

    Here μ is the record's fitted mean, m is that without the term's effect, h is the leverage, and
    1 + δ is the level's relativity from its other records, over the mean of all levels'. It says
    that held-out residuals are uncorrelated with the relativities. It is twice the score of REML in
    log λ, less the part that is quadratic in a single record, which a large claim would dominate.
    """
    assert isinstance(records.family, PowerVariance)
    residual = (records.y - np.exp(records.eta)) * (1 - records.leverage)
    weights = np.exp((1 - records.family.power) * (records.eta - records.effects[term]))
    # A large λ moves h's intercept, and so all relativities. Uncentred, that would confirm it.
    departure = np.expm1(records.effects_without[term] - np.log(records.mean_relativities[term]))
    return records.precision * weights * residual * departure
