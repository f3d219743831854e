"""How much evidence a candidate needs."""

from dataclasses import dataclass

from hglm.results.screening.evidence import pvalue

#: The chance, in noise, of keeping some column. A false one costs little, as its λ is small.
FALSE_COLUMN = 0.3
#: The same for a pair, which would be a table that nobody can explain.
FALSE_PAIR = 0.1
#: By default no more pairs are kept than these. Further ones add more time than accuracy.
MOST_PAIRS = 30
# Above this p-value a term gains under half a unit of log-likelihood, and is not worth a table.
_HIGHEST_PVALUE = 0.15


@dataclass(frozen=True)
class Bar:
    """What the k-th candidate to be kept must clear, of m in all.

    Its p-value, times the m − k + 1 that were left, may be at most α max(1, k (k − 1) / 2). So
    for the first two that is Holm's test at the level α. It then falls quickly, because data with
    several real terms have further weak ones, and shrinkage makes a false one nearly harmless.

    Attributes
    ----------
    level : float
        α.
    n_offered, n_kept, most : int
        m; how many are in the model already; and how many it may have.
    """

    level: float
    n_offered: int
    n_kept: int
    most: int

    def is_cleared(self, evidence: float, n_taken: int) -> bool:
        """Tell whether the next candidate is kept, after so many others in this round."""
        k = self.n_kept + n_taken + 1
        limit = self.level * max(1, k * (k - 1) / 2) / (self.n_offered - k + 1)
        return k <= self.most and bool(pvalue(evidence) <= min(limit, _HIGHEST_PVALUE))
