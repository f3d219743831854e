"""How much evidence a candidate needs."""

from dataclasses import dataclass

from hglm.results.screening.evidence import pvalue

#: The share of the kept terms that may be false. A false column costs little, as its λ is small.
FALSE_COLUMNS = 0.2
#: A false pair is a table that nobody can explain. In noise, this is the chance of keeping any.
FALSE_PAIRS = 0.1
#: By default no more pairs are kept than these. Further ones add more time than accuracy.
MOST_PAIRS = 30


@dataclass(frozen=True)
class Bar:
    """The step-down rule of Gavrilov, Benjamini and Sarkar, which limits the share of false terms.

    Of m candidates, the k-th is kept if its p-value is at most k q / (m + 1 − k (1 − q)). So the bar
    is high for the first, and falls as the data prove to have many real terms.

    Attributes
    ----------
    false_share : float
        q.
    n_offered, n_kept, most : int
        m; how many are in the model already; and how many it may have.
    """

    false_share: float
    n_offered: int
    n_kept: int
    most: int

    def is_cleared(self, evidence: float, n_taken: int) -> bool:
        """Tell whether the next candidate is kept, after so many others in this round."""
        k = self.n_kept + n_taken + 1
        limit = k * self.false_share / (self.n_offered + 1 - k * (1 - self.false_share))
        return k <= self.most and bool(pvalue(evidence) <= min(limit, self.false_share))
