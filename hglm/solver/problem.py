"""What the solver is given."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hglm._typing import Bools, Floats, Ints
from hglm.families import Family, Normal
from hglm.linalg.choice import CHOLESKY, Patience
from hglm.linalg.columns import Columns
from hglm.linalg.loglinear import LogLinear
from hglm.linalg.parts import Parts, Whole
from hglm.linalg.rowmatrix import Slot
from hglm.terms.independent import Independent
from hglm.terms.penalty import Penalty
from hglm.terms.prior import Prior
from hglm.terms.variance import Variance

Report = Callable[[int, float, float], None]


@dataclass(frozen=True)
class Data:
    """n rows as arrays: all of a model's, or one partition's.

    Attributes
    ----------
    y : (n,) array
        The response, as a rate or proportion where it has an exposure or trials.
    fixed, slots
        X; and for each random term its columns of Z, numbered from zero.
    weights, offset : (n,) array or None
        Positive precision weights, and the offset of η.
    dispersion : LogLinear or None
        The columns of the formula for log φ.
    clusters : (n,) int array or None
        Each row's cluster, for a robust covariance.
    """

    y: Floats
    fixed: Columns
    slots: tuple[tuple[Slot, ...], ...] = ()
    weights: Floats | None = None
    offset: Floats | None = None
    dispersion: LogLinear | None = None
    clusters: Ints | None = None

    def take(self, rows: Ints | slice) -> "Data":
        """Select rows. Slots that share a vector still do, which their cross-product relies on."""
        taken: dict[int, Any] = {id(None): None}

        def select(vector: Any) -> Any:
            if id(vector) not in taken:
                taken[id(vector)] = vector[rows]
            return taken[id(vector)]

        slots = tuple(
            tuple(replace(s, codes=select(s.codes), values=select(s.values)) for s in term)
            for term in self.slots
        )
        formula = self.dispersion
        return Data(
            y=select(self.y),
            fixed=self.fixed.take(rows),
            slots=slots,
            weights=select(self.weights),
            offset=select(self.offset),
            dispersion=formula and replace(formula, columns=formula.columns[:, rows]),
            clusters=select(self.clusters),
        )


@dataclass(frozen=True)
class Problem:
    """A model and its data.

    Attributes
    ----------
    parts : Parts of Data
        The rows: one part in memory, or the partitions of a Dask table.
    outline : Data
        The columns that every part has, with no rows.
    n_records : int
        The number of rows in all parts.
    priors : tuple of Prior
        One for each random term.
    scale, slopes
        φ, and the slopes of its formula, where they are known; None to estimate them.
    intercepts : tuple of int
        The numbers of the terms whose first column is all ones.
    dummies : tuple of int
        The numbers of the terms whose other columns are one factor's dummies.
    penalty : Penalty or None
        That on the fixed columns of smooths.
    known_beta : (p,) array or None
        Coefficients that are held, with NaN for the others.
    least_scale : float
        The φ that stands for zero, where a term can take the whole residual.
    patience : Patience
        How long Cholesky's method may take before H is solved with iteratively.
    second_terms, second_columns : int
        How many of the last terms, and of the last fixed columns, make a second predictor ζ.
    n_clusters : int
        How many clusters the rows have, if they have any.
    """

    parts: Parts[Data]
    outline: Data
    n_records: int
    family: Family
    priors: tuple[Prior, ...] = ()
    scale: float | None = None
    slopes: tuple[float, ...] | None = None
    intercepts: tuple[int, ...] = ()
    dummies: tuple[int, ...] = ()
    penalty: Penalty | None = None
    known_beta: Floats | None = None
    least_scale: float = 0.0
    patience: Patience = CHOLESKY
    second_terms: int = 0
    second_columns: int = 0
    n_clusters: int = 0

    @classmethod
    def of(
        cls, data: Data, family: Family, priors: tuple[Prior, ...] = (), scale: float | None = None
    ) -> "Problem":
        """Pose a problem on rows in memory."""
        return cls(Whole(data), data.take(slice(0)), len(data.y), family, priors, scale)

    @property
    def in_memory(self) -> bool:
        """Whether the rows are here, and not in partitions."""
        return isinstance(self.parts, Whole)

    @property
    def data(self) -> Data:
        """The rows, which must be in memory."""
        assert isinstance(self.parts, Whole)
        return self.parts.value

    @property
    def in_second(self) -> Bools:
        """Which fixed columns are in the second predictor."""
        width = self.outline.fixed.width
        return np.arange(width) >= width - self.second_columns

    @property
    def scale_depends_on_shape(self) -> bool:
        """Whether φ is free, and its likelihood depends on more than the variance."""
        family = self.family.plain
        is_free = self.scale is None or family.has_scale != self.family.has_scale
        return is_free and family.exponential and not family.normal

    @property
    def is_hurdle(self) -> bool:
        """Whether the second predictor gives all the zeros."""
        return self.family.is_hurdle

    def over_the_hurdle(self) -> "Problem":
        """Give the positive responses with the first predictor: one factor of the likelihood."""
        n_terms = len(self.priors) - self.second_terms
        width = self.outline.fixed.width - self.second_columns

        def positive(data: Data) -> Data:
            data = data.take(np.flatnonzero(data.y > 0))
            return replace(data, fixed=data.fixed.leading(width), slots=data.slots[:n_terms])

        alone = self.map_rows(positive)
        return replace(
            alone,
            n_records=alone.parts.reduce(lambda data: len(data.y)),
            family=self.family.plain,
            priors=self.priors[:n_terms],
            intercepts=tuple(k for k in self.intercepts if k < n_terms),
            dummies=tuple(k for k in self.dummies if k < n_terms),
            known_beta=None if self.known_beta is None else self.known_beta[:width],
            second_terms=0,
            second_columns=0,
        )

    def map_rows(self, change: Callable[[Data], Data]) -> "Problem":
        """Change the columns of every part."""
        return replace(self, parts=self.parts.map(change), outline=change(self.outline))

    def with_data(self, **changes: Any) -> "Problem":
        """Replace some arrays of the rows in memory."""
        data = replace(self.data, **changes)
        return replace(self, parts=Whole(data), outline=data.take(slice(0)))

    def without_terms(self) -> "Problem":
        """Keep the fixed effects alone."""
        bare = self.map_rows(partial(replace, slots=()))
        return replace(bare, priors=(), intercepts=(), dummies=(), second_terms=0)

    def with_null_terms(self, other: "Problem", numbers: Sequence[int]) -> "Problem":
        """Add some terms of another problem on the same rows in memory, with no variance."""
        slots = tuple(other.data.slots[k] for k in numbers)
        priors = (Independent(other.priors[k].size, Normal(), Variance(held=0.0)) for k in numbers)
        extended = self.with_data(slots=self.data.slots + slots)
        return replace(extended, priors=(*self.priors, *priors))

    def holding(self, family: Family, scale: float, slopes: tuple[float, ...] = ()) -> "Problem":
        """Take the response's distribution as known."""
        family = replace(family, free=False)
        priors = tuple(prior.for_family(family) for prior in self.priors)
        return replace(self, family=family, priors=priors, scale=scale, slopes=slopes)

    def holding_variances(self, variances: Mapping[int, float]) -> "Problem":
        """Take λ as known for some terms of independent effects, by their numbers."""
        priors = list(self.priors)
        for k, value in variances.items():
            prior = priors[k]
            assert isinstance(prior, Independent)
            priors[k] = replace(prior, variance=Variance(held=value))
        return replace(self, priors=tuple(priors))


@dataclass(frozen=True)
class MomentShares:
    """How far the dispersions are from moments.

    Attributes
    ----------
    overall : float
        The share of the way from the likelihood's estimates to those of the moment equations.
    calibration : tuple of float
        In those equations, each term's share of the calibration equation for its λ. The rest is the
        restricted likelihood's equation.
    """

    overall: float
    calibration: tuple[float, ...] = ()


class MessageLimits(NamedTuple):
    """When expectation propagation passes messages, and does not factorise at each sweep.

    Attributes
    ----------
    least_work : float
        The multiplications of a factorisation, for each distinct row of Z, above which it tries.
    most_error : float
        The share by which messages may move a λ. Beyond it the search goes on without them.
    """

    least_work: float = np.inf
    most_error: float = 0.0


@dataclass(frozen=True)
class Options:
    """How to fit. Every choice has been made: see `hglm.plan`.

    Attributes
    ----------
    method : {"HL11", "HL01", "ML", "EQL"}
        What β and θ maximise.
    integration : {"exact", "laplace", "closed_form", "quadrature"}, or one of `COSTLY`
        What corrects Laplace's approximation. The first is for a model that needs nothing.
    moments : MomentShares or None
        None keeps the likelihood's dispersions.
    report : callable or None
        Called after each iteration with its number, the criterion and the decrement.
    polish : bool
        Whether a small fit goes on beyond a hundredth of a standard error.
    messages : MessageLimits
        By default none are passed.
    """

    method: str = "HL11"
    integration: str = "closed_form"
    moments: MomentShares | None = None
    maxiter: int = 200
    threads: int = 1
    report: Report | None = None
    polish: bool = True
    messages: MessageLimits = MessageLimits()  # noqa: RUF009


@dataclass(frozen=True)
class Outputs:
    """What to compute beside the estimates.

    Attributes
    ----------
    errors : bool
        The dispersions' standard errors, which take further evaluations.
    posterior : bool
        The effects' posterior moments.
    marginal : bool
        The covariance of β that allows for θ.
    clustered : Problem or None
        The problem itself, if that covariance is to be made robust to its rows' clusters.
    sampling : bool
        What Satterthwaite's degrees of freedom need.
    checks : bool
        What only a reader needs: the balance, and quasi-likelihoods.
    rebalance : bool
        With the balance, the loading that would make it exact.
    """

    errors: bool = False
    posterior: bool = False
    marginal: bool = False
    clustered: Problem | None = None
    sampling: bool = False
    checks: bool = False
    rebalance: bool = False


ESTIMATES_ONLY = Outputs()
