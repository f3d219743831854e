"""Solving with H where large terms are crossed, with the small terms and β kept exact.

The coefficients are those of a `CrossedBlock` L and a narrow border T: the small terms, and then β.
Each column of the border takes a solve, G = H_LL⁻¹ H_LT. Its Schur complement is H_TT − H_TL G.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from hglm._typing import Bools, Floats, Ints
from hglm.linalg import sparse_kernels
from hglm.linalg.cholesky import CholeskyPattern
from hglm.linalg.crossed import CrossedBlock
from hglm.linalg.machine import in_parallel
from hglm.linalg.system import FactoredSystem, LinearSystem

# The noise in λ falls with the probes times the levels, so fewer levels get more probes.
_PROBED_LEVELS = 200_000
_FEWEST_PROBES = 16
_MOST_PROBES = 128


def probe_count(n_levels: int) -> int:
    """Give the number of probes for a second part of some size, in whole sixteens."""
    return int(np.clip(_PROBED_LEVELS // n_levels, _FEWEST_PROBES, _MOST_PROBES)) // 16 * 16


def upper_triangle(rows: Ints, columns: Ints, size: int) -> sparse.csr_array:
    """Give the pattern of some entries, each once. A negative index marks no entry."""
    low = np.minimum(rows, columns)
    real = low >= 0
    places = low[real], np.maximum(rows, columns)[real]
    return sparse.csr_array((np.ones(len(places[0]), dtype=bool), places), shape=(size, size))


class _Part:
    """Some groups of effects, as one Cholesky pattern that leaves out what links the groups.

    Attributes
    ----------
    order : int array
        Their coefficients, in elimination order.
    rows, columns, positions : int arrays
        The two coefficients of each entry, and its position in the factor.
    """

    def __init__(self, members: Bools, within: Ints, first: Sequence[Ints], threads: int) -> None:
        own_numbers = np.cumsum(members, dtype=np.int32) - 1
        self.rows, self.columns = within[:, members[within[0]]]
        entries = own_numbers[self.rows], own_numbers[self.columns]
        stages = [own_numbers[stage[members[stage]]] for stage in first]
        stages = [stage for stage in stages if len(stage)]
        self.pattern = CholeskyPattern(*entries, int(members.sum()), 0, stages, threads)
        self.positions = self.pattern.locate(*entries)
        self.order = np.flatnonzero(members)[self.pattern.order]


class IterativePattern(LinearSystem):
    """H's upper triangle by rows, in the order first part, second part, border.

    Parameters
    ----------
    triangle : sparse array
        The `upper_triangle` of H, with its diagonal.
    groups : int array
        Each coefficient's group of terms that are nested in each other; −1 for the border. Group 0
        is the first part.
    n_trailing, first, threads
        As in `CholeskyPattern`.
    """

    exact = False

    def __init__(
        self,
        triangle: sparse.csr_array,
        groups: Ints,
        n_trailing: int,
        first: Sequence[Ints],
        threads: int,
    ) -> None:
        size = len(groups)
        rows, columns = triangle.tocoo().coords
        same = (groups[rows] == groups[columns]) & (groups[rows] >= 0)
        within = np.array([rows[same], columns[same]])
        self.parts = [_Part(x, within, first, threads) for x in (groups == 0, groups > 0)]
        self.order = np.concatenate([*(x.order for x in self.parts), np.flatnonzero(groups < 0)])
        self.rank = np.argsort(self.order)
        self.n_first = len(self.parts[0].order)
        self.n_large = int((groups >= 0).sum())
        self.width = size - self.n_large
        self.n_small = self.width - n_trailing
        self.threads = threads

        rank = self.rank.astype(np.int32)
        ordered = upper_triangle(rank[rows], rank[columns], size)
        self.indptr = ordered.indptr.astype(np.int64)
        self.indices = ordered.indices.astype(np.uint32)
        self.places = [self.locate(part.rows, part.columns) for part in self.parts]
        is_link = self.indices < self.n_large
        is_link[np.concatenate(self.places)] = False
        second = slice(self.n_first, self.n_large)
        self._links = [
            _Selection(ordered, is_link, x, second) for x in (slice(0, self.n_first), second)
        ]
        in_border = self.indices >= self.n_large
        self._border = _Selection(ordered, in_border, slice(0, size), slice(self.n_large, size))
        n_second = self.n_large - self.n_first
        shape = n_second, probe_count(n_second)
        self._signs = 2 * np.random.default_rng(0).integers(0, 2, shape, dtype=np.int8) - 1

    def locate(self, rows: Ints, columns: Ints) -> Ints:
        """Find the positions of entries in the storage of H or its inverse."""
        return sparse_kernels.positions(self.indptr, self.indices, self.rank, rows, columns)

    def gather(self, storage: Floats, positions: Ints, factor: float) -> Floats:
        """Read entries of an inverse, times a factor."""
        out = np.empty(len(positions))
        sparse_kernels.gather(positions, storage, factor, out)
        return out

    def factorise(self, parts: Iterable[tuple[Ints, Floats]]) -> "IterativeFactor | None":
        """Factorise each part. If only the whole is not positive definite, solves give NaN."""
        storage = np.zeros(len(self.indices) + 1)
        for positions, values in parts:
            sparse_kernels.scatter(positions, values, storage)
        first, second = (
            part.pattern.factorise([(part.positions, storage[places])])
            for part, places in zip(self.parts, self.places, strict=True)
        )
        if first is None or second is None:
            return None
        links, inner_links = (selection.matrix(storage) for selection in self._links)
        block = CrossedBlock(first, second, links, inner_links, self._signs, self.threads)
        border = self._border.matrix(storage).toarray()
        corner = border[self.n_large :]
        corner += np.triu(corner, 1).T
        return IterativeFactor(self, block, border)

    def add_products(self, left: Floats, right: Floats, start: int, storage: Floats) -> None:
        """Add the entries of `left` times `right`'. Their rows begin at coefficient `start`."""
        stop = start + len(left)
        shares = np.linspace(self.indptr[start], self.indptr[stop], self.threads + 1)
        cuts = [start, *self.indptr.searchsorted(shares[1:-1]).tolist(), stop]
        arguments = self.indptr, self.indices, left, right, start, storage
        in_parallel(lambda run: sparse_kernels.add_products(*arguments, *run), [*pairwise(cuts)])


class _Selection:
    """The `chosen` entries of a pattern in some rows, all of which lie in some columns."""

    def __init__(
        self, pattern: sparse.csr_array, chosen: Bools, rows: slice, columns: slice
    ) -> None:
        indptr = pattern.indptr[rows.start : rows.stop + 1]
        self._stored = slice(indptr[0], indptr[-1])
        self._chosen = chosen[self._stored]
        self._indptr = np.searchsorted(np.flatnonzero(self._chosen), indptr - indptr[0]).astype(
            np.int32
        )
        self._indices = (pattern.indices[self._stored][self._chosen] - columns.start).astype(
            np.int32
        )
        self._shape = rows.stop - rows.start, columns.stop - columns.start

    def matrix(self, storage: Floats) -> sparse.csr_array:
        """Give them their values."""
        values = storage[self._stored][self._chosen]
        return sparse.csr_array((values, self._indices, self._indptr), self._shape)


class _Border(NamedTuple):
    """For the border's first columns: the root R of their Schur complement, and [−G; I] R⁻ᵀ."""

    root: Floats
    spread: Floats


class IterativeFactor(FactoredSystem):
    """H⁻¹ = H_LL⁻¹ + Y Y', for the border's `spread` Y. The columns of β come last in both."""

    def __init__(self, pattern: IterativePattern, block: CrossedBlock, border: Floats) -> None:
        self.pattern = pattern
        self._block = block
        self._border = border
        self._beta = slice(pattern.n_small, None)

    def solve(self, b: Floats) -> Floats:
        """Give H⁻¹ b."""
        return self._solve(b[self.pattern.order], self._whole.spread)[self.pattern.rank]

    def eliminate(self, b: Floats) -> tuple[Floats, Floats]:
        """Solve with H_vv, and reduce b. Neither needs β's columns of G."""
        p = self.pattern
        ordered = b[p.order]
        x = self._solve(ordered, self._small.spread)
        reduced = ordered[p.n_large :][self._beta] - x @ self._border[:, self._beta]
        return x[p.rank], reduced

    def reduce(self, b: Floats) -> Floats:
        """Give what is left of b's part for β once the effects are eliminated."""
        return self.schur_root @ (b[self.pattern.order] @ self._whole.spread[:, self._beta])

    def follow(self, beta_step: Floats) -> Floats:
        """Extend a step in β to the effects."""
        step = self._whole.spread[:, self._beta] @ (beta_step @ self.schur_root)
        return step[self.pattern.rank]

    @property
    def schur_root(self) -> Floats:
        """The last diagonal block of the border's root."""
        return self._whole.root[self._beta, self._beta]

    @property
    def schur_root_inverse(self) -> Floats:
        """Its inverse."""
        return self._whole.spread[self.pattern.n_large :][self._beta, self._beta].T

    def logdet(self, whole: bool = True) -> float:
        """Estimate the log determinant of H, or of H_vv."""
        root = (self._whole if whole else self._small).root
        return self._logdet_of_block + 2 * float(np.log(root.diagonal()).sum())

    @property
    def logdet_error(self) -> float:
        """The standard error of the probes' mean."""
        forms = self._block.probed.log_forms
        return float(forms.std(ddof=1) / np.sqrt(len(forms)))

    def inverse(self, whole: bool = True) -> Floats:
        """Estimate the entries of H⁻¹ on the pattern, or those of H_vv⁻¹."""
        storage = self._inverse_of_block.copy()
        spread = (self._whole if whole else self._small).spread
        if spread.size:
            self.pattern.add_products(spread, spread, 0, storage)
        return storage

    def for_differences(self) -> "IterativeFactor":
        """Leave out all that takes probes."""
        other = IterativeFactor(self.pattern, self._block, self._border)
        other._small, other._whole = self._small, self._whole
        other._logdet_of_block = 0.0
        other._inverse_of_block = np.zeros(len(self.pattern.indices) + 1)
        return other

    @cached_property
    def _logdet_of_block(self) -> float:
        return self._block.logdet()

    @cached_property
    def _inverse_of_block(self) -> Floats:
        """Use K⁻¹ = I + N K⁻¹ N + N, with I known exactly within the second part.

        The probes' z z', N z (K⁻¹ z − z)' and N z z' have those means. K⁻¹ z z' has too, but an
        eigenvalue near zero, which crossed intercepts always have, would make every entry noisy.
        """
        p = self.pattern
        block = self._block
        _, plain, once, solved = block.probed
        k = plain.shape[1]
        storage = np.zeros(len(p.indices) + 1)
        left = np.hstack([plain, once / 2, solved / 2]) / k
        p.add_products(left, np.hstack([plain, solved, once]), 0, storage)
        p.add_products(plain[p.n_first :] / -k, plain[p.n_first :], p.n_first, storage)
        factors = block.first, block.second
        for part, places, factor in zip(p.parts, p.places, factors, strict=True):
            storage[places] += factor.inverse()[part.positions]
        return storage

    def _solve(self, b: Floats, spread: Floats) -> Floats:
        n_large = self.pattern.n_large
        x = spread @ (b @ spread)
        x[:n_large] += self._block.solve(b[:n_large, None])[:, 0]
        return x

    @cached_property
    def _small(self) -> _Border:
        return self._eliminated(self._small_followers)

    @cached_property
    def _whole(self) -> _Border:
        of_beta = self._block.solve(self._border[: self.pattern.n_large, self._beta])
        return self._eliminated(np.hstack([self._small_followers, of_beta]))

    @cached_property
    def _small_followers(self) -> Floats:
        return self._block.solve(self._border[: self.pattern.n_large, : self.pattern.n_small])

    def _eliminated(self, followers: Floats) -> _Border:
        """Take the first columns of G."""
        count = followers.shape[1]
        directions = np.vstack([-followers, np.eye(self.pattern.width, count)])
        if not count:
            return _Border(np.zeros((0, 0)), directions)
        root, failed = lapack.dpotrf(directions.T @ self._border[:, :count], lower=True)
        root = root * np.nan if failed else root
        return _Border(root, directions @ lapack.dtrtri(root, lower=True)[0].T)
