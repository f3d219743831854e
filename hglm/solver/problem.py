"""What the solver is given."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Literal

from hglm._typing import Floats, Ints
from hglm.families import Family
from hglm.linalg.columns import Columns
from hglm.linalg.parts import Parts
from hglm.linalg.rowmatrix import Slot
from hglm.solver.loglinear import LogLinear
from hglm.solver.priors import Independent, Prior, Variance

Method = Literal["HL11", "HL01", "ML", "EQL"]


@dataclass(frozen=True)
class Term:
    """Random effects: their columns of Z, numbered from zero, and their distribution."""

    slots: tuple[Slot, ...]
    prior: Prior


@dataclass(frozen=True)
class Problem:
    """A model and its data, as arrays over n rows.

    Attributes
    ----------
    y : (n,) array
        The response, as a rate or proportion where it has an exposure or trials.
    weights, offset : (n,) array or None
        Positive precision weights, and the offset of η.
    scale : float or None
        φ where it is known; None to estimate it.
    dispersion : LogLinear or None
        The formula for log φ.
    slopes : tuple of float or None
        That formula's slopes, where they are known.
    records : tuple or None
        Where each row is a cell of several records, their responses, weights and cells. β and v
        depend on the cells alone, but φ and the likelihood's constants need the records.
    parts : Parts or None
        Where the rows are not in memory, the same problem on each part of them, with `n_parted`
        rows in all. The arrays here then hold only a sample, which gives the shapes.
    """

    y: Floats
    fixed: Columns
    terms: tuple[Term, ...]
    family: Family
    weights: Floats | None = None
    offset: Floats | None = None
    scale: float | None = None
    dispersion: LogLinear | None = None
    records: tuple[Floats, Floats | None, Ints] | None = None
    parts: "Parts[Problem] | None" = None
    n_parted: int = 0
    slopes: tuple[float, ...] | None = None

    @property
    def n_records(self) -> int:
        """The number of observations."""
        return self.n_parted or len(self.records[0] if self.records else self.y)

    @property
    def estimates_scale_from_a_tail(self) -> bool:
        """Whether φ is free, and its likelihood depends on more than the variance."""
        return self.scale is None and self.family.exponential and not self.family.normal

    def holding(self, family: Family, scale: float, slopes: tuple[float, ...] = ()) -> "Problem":
        """Take the response's distribution as known."""
        family = replace(family, free=False)
        terms = tuple(replace(term, prior=term.prior.for_family(family)) for term in self.terms)
        return replace(self, family=family, terms=terms, scale=scale, slopes=slopes)

    def holding_variances(self, variances: Mapping[int, float]) -> "Problem":
        """Take λ as known for some terms of independent effects, by their numbers."""
        terms = list(self.terms)
        for k, value in variances.items():
            prior = terms[k].prior
            assert isinstance(prior, Independent)
            terms[k] = replace(terms[k], prior=replace(prior, variance=Variance(held=value)))
        return replace(self, terms=tuple(terms))


@dataclass(frozen=True)
class Options:
    """How to fit.

    Attributes
    ----------
    integration : {"auto", "laplace", "quadrature"}
        What corrects Laplace's approximation: the thin-level correction, nothing, or quadrature.
    errors : bool
        Whether to compute the dispersions' standard errors, which takes further evaluations.
    report : callable or None
        Called after each iteration with its number, the criterion and the decrement.
    scale : {"likelihood", "pearson", "auto"}
        Whether the dispersions come from moments: never, always, or where the family misfits.
    checks : bool
        Whether to compute what only a reader needs: Pearson's φ, the balance, quasi-likelihoods.
    rebalance : bool
        Whether the balance includes the loading that would make it exact.
    """

    method: Method = "HL11"
    integration: str = "auto"
    maxiter: int = 200
    threads: int = 1
    report: Callable[[int, float, float], None] | None = None
    errors: bool = False
    scale: str = "likelihood"
    checks: bool = False
    rebalance: bool = False
