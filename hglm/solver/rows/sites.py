"""Rows grouped by their row of Z. Given β, a group's likelihood depends on one number, z' v."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from hglm._typing import Floats, Ints
from hglm.linalg.machine import in_parallel
from hglm.solver.rows.block import Response, RowBlock

# Rows taken at once, so that the family's temporary arrays stay in the cache.
_CHUNK = 2**14


class Sites:
    """The distinct rows of Z, for a block of rows in memory.

    Attributes
    ----------
    columns, values : (slots, sites) arrays
        The effects that each site has, and their entries in Z.
    """

    def __init__(self, block: RowBlock, n_slots: int, used: Ints) -> None:
        matrix = block.matrix
        slots = matrix.slots[:n_slots]
        keys = [matrix.codes[row] for row in np.unique(slots[:, 0])]
        keys += [matrix.values[row] for row in np.unique(slots[:, 1]) if row >= 0]
        site = np.zeros(len(block.y), dtype=np.int64)
        for key in keys:
            codes, distinct = pd.factorize(key)
            site = pd.factorize(site * len(distinct) + codes)[0]
        self.count = int(site.max()) + 1
        member = np.empty(self.count, dtype=int)
        member[site] = np.arange(len(site))
        ones = np.ones(self.count)
        self.columns = np.array([matrix.codes[row, member] + start for row, _, start in slots])
        self.values = np.array(
            [ones if row < 0 else matrix.values[row, member] for _, row, _ in slots]
        )
        self._site = site
        self._block = block
        self._used = used

    def predictor(self, coef: Floats) -> Floats:
        """Give each row's η."""
        padded = np.zeros(self._block.matrix.width)
        padded[self._used] = coef
        return self._block.predictor(slice(0, len(self._site)), padded)

    def expand(self, eta: Floats, response: Response) -> Floats:
        """Give each site's log-likelihood, its derivative in z' v, and minus its second."""
        rows = np.empty((3, len(eta)))
        for chunk, parts in self._rows(eta, response, np.zeros(self.count)):
            rows[:, chunk] = parts
        return np.array([self._by_site(part) for part in rows * self._precision(response)])

    def log_likelihoods(self, eta: Floats, response: Response, shifts: Floats) -> Floats:
        """Give each site's log-likelihood, as its z' v moves by each row of `shifts`."""
        precision = self._precision(response)
        found = np.empty_like(shifts)

        def work(nodes: Ints) -> None:
            kernels = np.empty(len(eta))
            with np.errstate(all="ignore"):
                for k in nodes:
                    for chunk, (kernel, _, _) in self._rows(eta, response, shifts[k]):
                        kernels[chunk] = kernel
                    found[k] = self._by_site(precision * kernels)

        in_parallel(work, self._shares(len(shifts)))
        return np.where(np.isnan(found), -np.inf, found)

    def posterior_means(
        self, eta: Floats, response: Response, shifts: Floats, posterior: Floats
    ) -> tuple[Floats, Floats]:
        """Average over those moves: the gain, by each column of log φ, and the gradient."""

        def work(nodes: Ints) -> Floats:
            means = np.zeros((2, len(eta)))
            with np.errstate(all="ignore"):
                for k in nodes:
                    # A node with no mass may lie where the likelihood overflows.
                    shift = np.where(posterior[k] > 0, shifts[k], 0.0)
                    for chunk, (kernel, score, _) in self._rows(eta, response, shift):
                        mass = posterior[k, self._site[chunk]]
                        means[0, chunk] += mass * kernel
                        means[1, chunk] += mass * score
            return means

        means = np.sum(in_parallel(work, self._shares(len(shifts))), axis=0)
        for chunk, (kernel, _, _) in self._rows(eta, response, np.zeros(self.count)):
            means[0, chunk] -= kernel
        gains, scores = means * self._precision(response)
        by_column = np.einsum("ki,i->k", self._block.scale_columns(slice(0, len(eta))), gains)
        return by_column, self._block.transposed(scores)[self._used]

    def _rows(
        self, eta: Floats, response: Response, shift: Floats
    ) -> Iterator[tuple[slice, tuple[Floats, Floats, Floats]]]:
        weights = self._block.relative_weights(response)
        for first in range(0, len(eta), _CHUNK):
            chunk = slice(first, first + _CHUNK)
            family = response.family
            if weights is not None:
                family = family.for_weights(weights[chunk])
            yield chunk, family.expand(self._block.y[chunk], eta[chunk] + shift[self._site[chunk]])

    def _precision(self, response: Response) -> Floats | float:
        weights = self._block.relative_weights(response)
        return response.precision * (1.0 if weights is None else weights)

    def _by_site(self, values: Floats) -> Floats:
        return np.bincount(self._site, values, self.count)

    def _shares(self, n_nodes: int) -> list[Ints]:
        n_threads = self._block.threads if len(self._site) > _CHUNK else 1
        return np.array_split(np.arange(n_nodes), min(n_threads, n_nodes))
