"""The precision of a Matérn field at some places: exact, or through fewer of them.

The *knots* have their exact joint distribution. Each other place depends on its nearest knots as
kriging says, with the variance that they leave over as its own. This is Vecchia's approximation,
with only knots as neighbours, which keeps the factor of H sparse outside the knots' block.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.linalg import lapack

from hglm._typing import Floats, Ints
from hglm.terms.markov import FactoredPrecision

#: Up to this many places are all knots. The time grows with the cube of their number.
MOST_EXACT = 3_000
#: The knots of a larger map, and how many of them each other place depends on.
KNOTS = 1_500
NEIGHBOURS = 20
# Each place has this share of the variance to itself, so that two at one spot can be factorised.
_JITTER = 1e-6
# Places taken at once, so that their neighbours' matrices stay small.
_CHUNK = 2_000


def matern(scaled: Floats, nu: float) -> tuple[Floats, Floats]:
    """Give the correlation at s = distance / range, and its derivative in the log of the range.

    It is 2^(1−ν) s^ν K_ν(s) / Γ(ν), which has a closed form at ν = ½, 3/2 and 5/2.
    """
    s = scaled
    if nu in (0.5, 1.5, 2.5):
        decay = np.exp(-s)
        if nu == 0.5:
            return decay, s * decay
        if nu == 1.5:
            return (1 + s) * decay, s**2 * decay
        return (1 + s + s**2 / 3) * decay, s**2 * (1 + s) / 3 * decay
    s = np.maximum(s, 1e-12)
    factor = 2 ** (1 - nu) / special.gamma(nu) * s**nu
    return factor * special.kv(nu, s), factor * s * special.kv(nu - 1, s)


class _Kriging(NamedTuple):
    """Each other place's weights on the knots and its own variance, with their derivatives."""

    weights: sparse.csr_array
    weights_change: sparse.csr_array
    variances: Floats
    variances_change: Floats


class Field:
    """Places in a Euclidean space, of which the first `n_observed` have data.

    Attributes
    ----------
    couplings : pair of int arrays
        Every pair of knots, and then each other place with its neighbours.
    """

    def __init__(self, points: Floats, n_observed: int, nu: float) -> None:
        from scipy.spatial import KDTree, distance_matrix

        self.size = len(points)
        self._nu = nu
        if self.size <= MOST_EXACT or n_observed <= MOST_EXACT:
            self._knots = np.arange(self.size if self.size <= MOST_EXACT else n_observed)
        else:
            self._knots = _spread_out(points[:n_observed], KNOTS)
        self._others = np.setdiff1d(np.arange(self.size), self._knots)
        knots = points[self._knots]
        self._distances = distance_matrix(knots, knots)
        ranks = np.arange(1, min(NEIGHBOURS, len(knots)) + 1)
        self._to_nearest, self._nearest = KDTree(knots).query(points[self._others], ranks)
        self._below = np.tri(len(knots), k=-1, dtype=bool)
        first, second = (self._knots[x] for x in np.nonzero(self._below))
        self.couplings: tuple[Ints, Ints] = (
            np.append(first, np.repeat(self._others, len(ranks))),
            np.append(second, self._knots[self._nearest]),
        )
        self._latest: tuple[float, FactoredPrecision] | None = None

    def __getstate__(self) -> dict[str, Any]:
        # The latest precision is only a cache, and holds a closure.
        return vars(self) | {"_latest": None}

    @property
    def spacing(self) -> float:
        """The median distance from a knot to the next one that is not at the same spot."""
        return float(np.median(np.where(self._distances > 0, self._distances, np.inf).min(axis=1)))

    @property
    def diameter(self) -> float:
        """The greatest distance between knots."""
        return float(self._distances.max())

    def mean_correlation(self, distance: float) -> float:
        """Give the mean correlation between knots, at some range."""
        return float(matern(self._distances[::7] / distance, self._nu)[0].mean())

    def precision(self, distance: float) -> FactoredPrecision:
        """Give Q at some range, with its derivative in the log of that range."""
        if self._latest is None or self._latest[0] != distance:
            self._latest = None  # So that two are never held at once.
            self._latest = distance, self._precision(distance)
        return self._latest[1]

    def draw(self, distance: float, noise: Floats) -> Floats:
        """Turn independent standard normal numbers into a field."""
        among_knots, change = self._correlations(distance)
        kriging = self._kriging(distance, among_knots, change)
        field = np.empty(self.size)
        field[self._knots] = at_knots = np.linalg.cholesky(among_knots) @ noise[self._knots]
        own = np.sqrt(kriging.variances) * noise[self._others]
        field[self._others] = kriging.weights @ at_knots + own
        return field

    def _correlations(self, distance: float) -> tuple[Floats, Floats]:
        correlations, change = matern(self._distances / distance, self._nu)
        np.fill_diagonal(correlations, 1 + _JITTER)
        return correlations, change

    def _precision(self, distance: float) -> FactoredPrecision:
        """With weights A and variances D, Q = [K⁻¹ + A' D⁻¹ A, −A' D⁻¹; −D⁻¹ A, D⁻¹]."""
        correlations, change = self._correlations(distance)
        weights, weights_change, variances, variances_change = self._kriging(
            distance, correlations, change
        )
        root, failed = lapack.dpotrf(correlations, lower=True)
        assert not failed, "the jitter keeps it positive definite"
        logdet = -2 * np.log(root.diagonal()).sum() - np.log(variances).sum()
        inverse = lapack.dpotri(root, lower=True, overwrite_c=True)[0]
        inverse += np.tril(inverse, -1).T
        product = inverse @ change
        logdet_change = -np.trace(product) - (variances_change / variances).sum()

        own = 1 / variances
        own_change = -variances_change / variances**2
        links = _times(own, weights)
        links_change = _times(own_change, weights)
        links_change.data += _times(own, weights_change).data
        block = inverse + weights.T @ links
        block_change = -product @ inverse + (weights_change.T @ links + weights.T @ links_change)

        def solve(b: Floats) -> Floats:
            out = np.empty(self.size)
            out[self._knots] = correlations @ (b[self._knots] + weights.T @ b[self._others])
            out[self._others] = weights @ out[self._knots] + variances * b[self._others]
            return out

        changes = [(self._entries(block_change, own_change, links_change), float(logdet_change))]
        return FactoredPrecision(self._entries(block, own, links), float(logdet), changes, solve)

    def _entries(self, block: Floats, own: Floats, links: sparse.csr_array) -> Floats:
        diagonal = np.empty(self.size)
        diagonal[self._knots] = block.diagonal()
        diagonal[self._others] = own
        return np.concatenate([diagonal, block[self._below], -links.data])

    def _kriging(self, distance: float, correlations: Floats, change: Floats) -> _Kriging:
        to_knots, to_knots_change = matern(self._to_nearest / distance, self._nu)
        weights, weights_change = np.empty((2, *self._nearest.shape))
        for lo in range(0, len(weights), _CHUNK):
            part = slice(lo, lo + _CHUNK)
            among = self._nearest[part, :, None], self._nearest[part, None]
            matrices = correlations[among]
            solved = np.linalg.solve(matrices, to_knots[part, :, None])
            remainder = to_knots_change[part, :, None] - change[among] @ solved
            weights[part] = solved[..., 0]
            weights_change[part] = np.linalg.solve(matrices, remainder)[..., 0]
        return _Kriging(
            self._on_knots(weights),
            self._on_knots(weights_change),
            1 + _JITTER - (weights * to_knots).sum(axis=1),
            -(weights_change * to_knots + weights * to_knots_change).sum(axis=1),
        )

    def _on_knots(self, values: Floats) -> sparse.csr_array:
        starts = values.shape[1] * np.arange(len(values) + 1)
        shape = len(values), len(self._knots)
        return sparse.csr_array((values.ravel(), self._nearest.flatten(), starts), shape)


def _times(factors: Floats, matrix: sparse.csr_array) -> sparse.csr_array:
    """Scale the rows, and keep the order of the entries."""
    scaled = matrix.copy()
    scaled.data *= np.repeat(factors, np.diff(matrix.indptr))
    return scaled


def _spread_out(points: Floats, count: int) -> Ints:
    """Choose each point as the farthest from those before it."""
    chosen = [int(np.square(points - points.mean(axis=0)).sum(axis=1).argmin())]
    nearest = np.full(len(points), np.inf)
    columns = np.ascontiguousarray(points.T)
    for _ in range(count - 1):
        np.minimum(nearest, np.square(columns - columns[:, chosen[-1:]]).sum(axis=0), out=nearest)
        chosen.append(int(nearest.argmax()))
    return np.unique(chosen)
