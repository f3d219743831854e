"""The ordinal family: the cumulative link model, P(y ≤ k) = F(cₖ − η).

The cuts c add up to zero here, and η has an intercept. That is integrated out like any fixed
effect, which a restricted likelihood needs. The user's thresholds are the cuts less the intercept.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from hglm._typing import Bools, Floats, Ints
from hglm.errors import ModelError
from hglm.families.base import ByDensity, Family, Triple
from hglm.families.latent import Latent

# The range of a gap between two cuts. A category that only a simulation leaves empty takes the
# least, and responses that are separated take the greatest.
_GAPS = (1e-9, 1e3)


@dataclass(frozen=True)
class Ordinal(ByDensity):
    """The category between whose cuts an unseen variable falls. A weight counts like rows.

    Attributes
    ----------
    scores : tuple of float
        The K whole numbers that stand for the categories, in rising order. y is one of them.
    cuts : tuple of float
        The K − 1 cuts. The search is over the logs of the gaps between them.
    """

    link: Latent
    scores: tuple[float, ...] = ()
    cuts: tuple[float, ...] = ()
    name = "ordinal"
    default_link = "logit"
    has_scale = False
    has_cuts = True

    @property
    def support(self) -> str:  # type: ignore[override]
        if self.scores:
            return "in a category that some fitted row had"
        return "an ordered categorical or whole numbers"

    def with_categories(self, weights: Mapping[float, float]) -> "Ordinal":
        """Take the total weight of each score, and the cuts that give those shares at one η."""
        scores = sorted(weights)
        totals = np.cumsum([weights[score] for score in scores])
        cuts = self.link.quantile(totals[:-1] / totals[-1])
        centred = tuple((cuts - cuts.mean()).tolist())
        return replace(self, scores=tuple(scores), cuts=centred, free=len(scores) > 2)

    @property
    def parameters(self) -> dict[str, float]:
        return {f"cut {k}": cut for k, cut in enumerate(self.cuts, 1)}

    def allows(self, y: Floats) -> Bools:
        return np.isin(y, self.scores) if self.scores else y == np.rint(y)

    def allows_means(self, mu: Floats) -> Bools:
        return np.isfinite(mu)

    def search_box(self, unit: float) -> Floats:
        return np.log([[np.clip(gap, *_GAPS), *_GAPS] for gap in np.diff(self.cuts)])

    def at_search_point(self, x: Floats, unit: float) -> Family:
        cuts = np.append(0.0, np.cumsum(np.exp(x)))
        return replace(self, cuts=tuple((cuts - cuts.mean()).tolist()))

    @property
    def widest_gaps(self) -> Bools:
        """Which gaps have reached the end of their range, as only separated responses make them."""
        return np.isclose(np.diff(self.cuts), _GAPS[1])

    @cached_property
    def cuts_in_search_point(self) -> Floats:
        """The derivatives of the cuts in the log gaps, with a row for each gap."""
        n_cuts = len(self.cuts)
        is_above = np.arange(n_cuts) > np.arange(n_cuts - 1)[:, None]
        return np.diff(self.cuts)[:, None] * (is_above - is_above.mean(axis=1, keepdims=True))

    def flat_predictor(self, mean: float) -> float:
        """Give the η at which the mean score is this, to within a start's needs."""
        grid = np.linspace(self.cuts[0] - 15, self.cuts[-1] + 15, 300)
        return float(np.interp(mean, self.mean(grid, None, np.ones(1)), grid))

    # The distribution. Its μ is η.

    def chances(self, eta: Floats) -> Floats:
        """Give each category's chance, as a row."""
        ends = self._ends[:, None] - eta
        with np.errstate(divide="ignore"):
            return np.exp(self.link.log_between(ends[:-1], ends[1:]))

    def mean(self, eta: Floats, variance: Floats | None, precision: Floats) -> Floats:
        """Give the mean score, as the first score plus each step up times its chance."""
        exceeding = self.link.exceeding
        total = np.full(len(eta), self.scores[0], dtype=float)
        for cut, step in zip(self.cuts, np.diff(self.scores), strict=True):
            if variance is None:
                total += step * exceeding.inverse(eta - cut)
            else:
                total += step * exceeding.mean_of_normal(eta - cut, variance)
        return total

    def mean_at(self, mu: Floats, precision: Floats) -> Floats:
        return self.mean(mu, None, precision)

    def variance(self, mu: Floats) -> Floats:
        """Give the variance of the score."""
        chances = self.chances(mu)
        scores = np.array(self.scores)
        return (np.square(scores[:, None] - scores @ chances) * chances).sum(axis=0)

    def variance_derivatives(self, mu: Floats) -> tuple[Floats, Floats]:
        raise NotImplementedError

    def sample(self, rng: np.random.Generator, mu: Floats, precision: Floats) -> Floats:
        if (precision != 1).any():
            raise ModelError(
                "An ordinal row with a weight stands for several equal responses, which a draw "
                "would not keep equal. To simulate, repeat the rows in place of weighting them."
            )
        unseen = mu + self.link.quantile(rng.random(len(mu)))
        return np.array(self.scores)[np.searchsorted(self.cuts, unseen)]

    def cdf(self, y: Floats, mu: Floats, precision: Floats) -> tuple[Floats, Floats]:
        low, high = self._range(y, mu)
        return np.where(low > -np.inf, self.link.cdf(low), 0.0), self.link.cdf(high)

    # The likelihood. It is proportional to the weights, so the kernel needs none.

    def log_density(self, y: Floats, eta: Floats, precision: Floats, order: int) -> Floats:
        """Give equation (28), w log [F(c_y − η) − F(c_(y−1) − η)], and its derivatives in η."""
        return precision * np.array(self.link.in_centre(*self._range(y, eta), order))

    def for_weights(self, weights: Floats) -> Family:
        return self

    def expand(self, y: Floats, eta: Floats) -> Triple:
        kernel, score, second = self.link.in_centre(*self._range(y, eta), 2)
        return kernel, score, -second

    def kernel_in_eta(self, y: Floats, eta: Floats) -> Floats:
        return self.link.log_between(*self._range(y, eta))

    def third(self, y: Floats, eta: Floats) -> Floats:
        return -self.link.in_centre(*self._range(y, eta), 3)[3]

    def expected_curvature(self, eta: Floats) -> Floats:
        """Give the mean of the squared score, over the categories."""
        total = np.zeros(len(eta))
        for low, high in zip(self._ends[:-1], self._ends[1:], strict=True):
            log_chance, score = self.link.in_centre(low - eta, high - eta, 1)
            total += np.nan_to_num(np.exp(log_chance) * score**2)
        return total

    # Its derivatives in the cuts, of which a row has two: the one below it and the one above.

    def in_own_cuts(self, y: Floats, eta: Floats, order: int) -> Floats:
        """Give those of ℓ and of its derivatives in η, as a (2, order + 1, n) array."""
        return self.link.in_ends(*self._range(y, eta), order)

    def in_gaps(self, y: Floats, in_own_cuts: Floats) -> Iterator[Floats]:
        """Turn derivatives in the rows' own cuts into those in each log gap."""
        categories = self._categories(y)
        below, above = in_own_cuts
        for slopes in self.cuts_in_search_point:
            of_ends = np.concatenate([[0.0], slopes, [0.0]])
            yield below * of_ends.take(categories) + above * of_ends[1:].take(categories)

    def information(self, y: Floats, in_own_cuts: Floats, weights: Floats) -> Floats:
        """Give that of Σ w ℓ about the log gaps. About the cuts it is a tridiagonal matrix.

        For a row's cuts a and b, −ℓ_ab = ℓ_a ℓ_b, and −ℓ_aa = ℓ_ηa + ℓ_ab because moving both
        cuts is the same as moving η back.
        """
        by_category = partial(np.bincount, self._categories(y), minlength=len(self.scores))
        below, above = in_own_cuts
        between = by_category(weights * below[0] * above[0])
        of_lower = by_category(weights * below[1]) - between
        of_upper = by_category(weights * above[1]) - between
        in_cuts = np.diag(of_upper[:-1] + of_lower[1:])
        in_cuts += np.diag(between[1:-1], 1) + np.diag(between[1:-1], -1)
        return self.cuts_in_search_point @ in_cuts @ self.cuts_in_search_point.T

    @cached_property
    def _ends(self) -> Floats:
        return np.array([-np.inf, *self.cuts, np.inf])

    def _categories(self, y: Floats) -> Ints:
        if self.scores[-1] - self.scores[0] == len(self.scores) - 1:
            return (y - self.scores[0]).astype(np.intp)
        return np.searchsorted(self.scores, y)

    def _range(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """Give the cuts below and above each response, less its η."""
        categories = self._categories(y)
        return self._ends.take(categories) - eta, self._ends[1:].take(categories) - eta
