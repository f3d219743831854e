"""What the solver is given."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from hglm._typing import Floats, Ints
from hglm.families import Family
from hglm.linalg.columns import Columns
from hglm.linalg.parts import Parts
from hglm.linalg.rowmatrix import Slot
from hglm.solver.loglinear import LogLinear
from hglm.solver.priors import Prior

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

    @property
    def n_records(self) -> int:
        """The number of observations."""
        return self.n_parted or len(self.records[0] if self.records else self.y)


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
    """

    method: Method = "HL11"
    integration: str = "auto"
    maxiter: int = 200
    threads: int = 1
    report: Callable[[int, float, float], None] | None = None
    errors: bool = False
