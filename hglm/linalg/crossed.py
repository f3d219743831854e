"""The block of H for large crossed terms, whose Cholesky factor would be dense.

Its effects are in two parts. A is H's block for the first, which is eliminated exactly. The second
has the block M + E, where M = R R' can be factorised and E links its crossed terms, if it has
several. C links the two parts. What is left, in units of R, is

    K = I − N,    N = R⁻¹ (C' A⁻¹ C − E) R⁻ᵀ.

N is small where the levels are well mixed, so conjugate gradients solve with K in a few steps.
For Krylov methods on crossed effects, see Kündig and Sigrist (2025).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hglm._typing import Floats
from hglm.linalg.cholesky import CholeskyFactor
from hglm.linalg.conjugate_gradients import conjugate_gradients
from hglm.linalg.machine import in_chunks

# Columns that are solved together. A row of them fills a line of the cache.
_TOGETHER = 8
# Relative residuals. A probe's must be far below its noise, since gradients get differenced.
_SOLVED = 1e-8
_PROBED = 1e-5


class Probed(NamedTuple):
    """What k probes z, of independent signs, say of the block.

    Attributes
    ----------
    log_forms : (k,) array
        z' log(K) z, whose mean is log det K.
    plain, once, solved : (effects, k) arrays
        `CrossedBlock.extended` of z, N z and K⁻¹ z.
    """

    log_forms: Floats
    plain: Floats
    once: Floats
    solved: Floats


@dataclass(frozen=True)
class CrossedBlock:
    """One such block. Vectors have the first part and then the second, in elimination order.

    Attributes
    ----------
    first, second : CholeskyFactor
        Those of A and M.
    links, inner_links : sparse arrays
        C, and the upper triangle of E.
    signs : (effects of the second part, k) array
        The probes. They are the same for every H, so estimates are smooth in θ, and repeatable.
    """

    first: CholeskyFactor
    second: CholeskyFactor
    links: sparse.csr_array
    inner_links: sparse.csr_array
    signs: Floats
    threads: int

    def solve(self, b: Floats) -> Floats:
        """Multiply the columns of b by the block's inverse."""
        out = np.empty(b.shape)
        n_first = self.links.shape[0]

        def work(columns: slice) -> None:
            alone = self._solve_first(b[:n_first, columns].copy())
            left = self.second.whiten(b[n_first:, columns] - self.links.T @ alone)
            out[:, columns] = self.extended(conjugate_gradients(self._times_k, left, _SOLVED).x)
            out[:n_first, columns] += alone

        self._by_columns(work, b.shape[1])
        return out

    def extended(self, whitened: Floats) -> Floats:
        """Give both parts' effects: u = R⁻ᵀ x for the second, and −A⁻¹ C u for the first."""
        second = self.second.unwhiten(whitened.copy())
        return np.vstack([self._solve_first(self.links @ -second), second])

    @cached_property
    def probed(self) -> Probed:
        """Solve for every probe."""
        size = sum(self.links.shape)
        k = self.signs.shape[1]
        found = Probed(np.empty(k), *np.empty((3, size, k), dtype=np.float32))

        def work(columns: slice) -> None:
            z = self.signs[:, columns].astype(float)
            run = conjugate_gradients(self._times_k, z, _PROBED)
            found.log_forms[columns] = len(z) * run.log_forms()
            found.plain[:, columns] = self.extended(z)
            found.once[:, columns] = self.extended(z - self._times_k(z))
            found.solved[:, columns] = self.extended(run.x)

        self._by_columns(work, k)
        return found

    def logdet(self) -> float:
        """Give log det A + log det M + log det K."""
        return self.first.logdet() + self.second.logdet() + float(self.probed.log_forms.mean())

    def _times_k(self, whitened: Floats) -> Floats:
        x = self.second.unwhiten(whitened.copy())
        coupling = self.links.T @ self._solve_first(self.links @ x)
        if self.inner_links.nnz:
            coupling -= self.inner_links @ x + self.inner_links.T @ x
        return whitened - self.second.whiten(coupling)

    def _solve_first(self, b: Floats) -> Floats:
        return self.first.unwhiten(self.first.whiten(b))

    def _by_columns(self, work: Callable[[slice], None], count: int) -> None:
        in_chunks(work, count, _TOGETHER, self.threads)
