"""From the design's groups and the user's options to the solver's terms, and back."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from hglm._typing import Floats
from hglm.assembly.dispersion import level_formula
from hglm.assembly.prepared import PreparedRows
from hglm.errors import DataError, ModelError
from hglm.estimates import FittedTerm, Posterior, weigh_evidence
from hglm.families import Distribution, Family, Normal, choose, make_effects
from hglm.formula import Design, GroupRows, GroupSpec
from hglm.linalg.loglinear import LogLinear
from hglm.linalg.parts import Parts, T, mean_root
from hglm.linalg.rowmatrix import Slot
from hglm.solver import Solution, TermSolution
from hglm.terms.independent import EXCHANGEABLE, Independent
from hglm.terms.prior import Prior
from hglm.terms.random_walk import Walk, tie_walks
from hglm.terms.slopes import Unstructured, whitening
from hglm.terms.structure import Resolved, Structure
from hglm.terms.variance import Variance


@dataclass(frozen=True)
class Group:
    """One label's effects. Each of its independent blocks of columns is a term to the solver.

    Attributes
    ----------
    bases : dict
        For each block of correlated columns, the basis in which the solver takes them.
    """

    spec: GroupSpec
    rows: GroupRows
    distribution: Distribution
    formula: LogLinear | None = None
    structure: Resolved | None = None
    bases: Mapping[tuple[int, ...], Floats] = field(default_factory=dict)

    @property
    def plain(self) -> bool:
        """Whether it is a lone intercept."""
        return self.rows.values is None

    def is_intercept(self, column: int) -> bool:
        """Tell whether a column is one in every row."""
        if (values := self.rows.values) is None:
            return True
        if self.spec.matrices:  # A formula's rows may be only a sample, so its name decides.
            return self.spec.columns[column] == "Intercept"
        one_level_a_row = self.rows.codes.ndim == 1 or len(values) == 1
        return one_level_a_row and bool((values[column] == 1).all())

    def priors(self, held: Any) -> list[Prior]:
        """Give each block's prior, with the dispersion that the user holds, if any."""
        known = None
        if held is not None:
            where = f"fixed[{self.spec.label!r}]"
            known = read_covariance(held, list(self.spec.columns), self.spec.blocks, where)
        if self.formula and known is not None:
            raise ModelError(
                f"The dispersion of {self.spec.label!r} has a formula, so it cannot be fixed."
            )
        if len(self.spec.levels) < 2 and known is None:
            raise DataError(
                f"{self.spec.label!r} has only one level, so its dispersion cannot be estimated."
            )
        priors = []
        for block in self.spec.blocks:
            if (values := self.rows.values) is not None:
                own = values if self.rows.codes.ndim == 2 else values[list(block)]
                if not own.any():
                    raise DataError(f"The column {self._names(block)} is zero in every row.")
            covariance = None if known is None else known[np.ix_(block, block)]
            priors.append(self._prior(block, covariance))
        return priors

    def slots(self, rows: GroupRows) -> Iterator[tuple[Slot, ...]]:
        """Give each block's columns of Z, for any rows."""
        q = len(self.spec.levels)
        codes = rows.codes
        for block in self.spec.blocks:
            if rows.values is None or (codes.ndim == len(block) == 1 and self.is_intercept(*block)):
                yield (Slot(codes, 0, q),)
            elif codes.ndim == 2:  # A general Z, with several levels in a row.
                yield tuple(Slot(c, 0, q, x) for c, x in zip(codes, rows.values, strict=True))
            elif len(block) == 1:
                yield (Slot(codes, 0, q, rows.values[block[0]]),)
            else:
                values = np.einsum("ab,ai->bi", self.bases[block], rows.values[list(block)])
                yield tuple(Slot(codes, k * q, q, x) for k, x in enumerate(values))

    def whitened(self, parts: Parts[T], rows: Callable[[T], GroupRows]) -> "Group":
        """Choose the `bases`, from all rows."""

        def basis(block: tuple[int, ...]) -> Floats:
            root = mean_root(parts, lambda part: np.asarray(rows(part).values)[list(block)].T)
            if (found := whitening(root)) is None:
                raise DataError(f"The columns {self._names(block)} are collinear; leave one out.")
            return found

        return replace(self, bases={x: basis(x) for x in self.spec.blocks if len(x) > 1})

    def fitted(self, blocks: Sequence[TermSolution], solution: Solution, held: bool) -> FittedTerm:
        """Join the solved blocks under the user's labels."""
        k = len(self.spec.columns)
        q = len(self.spec.levels)
        covariance = np.zeros((k, k))
        modes = np.zeros((k, q))
        errors = np.zeros((k, q))
        for columns, block in zip(map(list, self.spec.blocks), blocks, strict=True):
            covariance[np.ix_(columns, columns)] = block.distribution.covariance
            modes[columns] = block.modes
            errors[columns] = block.errors
        evidence = None
        distribution = self.distribution
        if distribution.name == "tweedie":
            distribution = make_effects("tweedie", solution.family)
        if self.plain and not self.structure and distribution == solution.family.conjugate:
            evidence = weigh_evidence(blocks[0], solution.family, solution.scale)
        return FittedTerm(
            label=self.spec.label,
            levels=self.spec.levels,
            columns=tuple(self.spec.columns),
            distribution=distribution,
            covariance=covariance,
            boundary=any(block.distribution.boundary for block in blocks),
            held=held,
            modes=modes,
            errors=errors,
            evidence=evidence,
            posterior=self._posterior(blocks),
            kind=self.structure.kind if self.structure else EXCHANGEABLE,
            rho=blocks[0].distribution.rho,
            range=blocks[0].distribution.range,
            coordinates=self.structure.coordinates if self.structure else None,
            variances=blocks[0].distribution.variances,
        )

    def _posterior(self, blocks: Sequence[TermSolution]) -> Posterior | None:
        k = len(self.spec.columns)
        q = len(self.spec.levels)
        means = np.zeros((k, q))
        covariances = np.zeros((k, k, q))
        errors = np.zeros((k, q))
        for columns, block in zip(map(list, self.spec.blocks), blocks, strict=True):
            if block.posterior is None:
                return None
            means[columns] = block.posterior.means
            covariances[np.ix_(columns, columns)] = block.posterior.covariances
            errors[columns] = block.posterior.errors
        return Posterior(means, covariances, errors)

    def _prior(self, block: tuple[int, ...], covariance: Floats | None) -> Prior:
        q = len(self.spec.levels)
        if len(block) > 1:
            return Unstructured(q, self.bases[block], covariance)
        variance = Variance(None if covariance is None else float(covariance[0, 0]))
        if self.structure:
            return self.structure.prior.with_variance(variance)
        return Independent(q, self.distribution, variance, self.formula)

    def _names(self, block: Sequence[int]) -> str:
        names = ", ".join(repr(self.spec.columns[k]) for k in block)
        return f"{names} of the term {self.spec.label!r}"


def read_covariance(
    given: Any, names: list[str], blocks: Sequence[Sequence[int]], where: str
) -> Floats:
    """Read a variance, a variance for each column, or a covariance matrix."""
    try:
        if isinstance(given, pd.DataFrame | pd.Series):
            given = given.loc[names, names] if given.ndim == 2 else given.loc[names]
        matrix = np.atleast_1d(np.asarray(given, dtype=float))
    except (KeyError, TypeError, ValueError) as error:
        raise ModelError(f"{where} must hold numbers for the columns {names}.") from error
    matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
    if matrix.shape != (len(names), len(names)):
        raise ModelError(f"{where} must be a variance or covariance for the columns {names}.")
    size = np.abs(matrix).max()
    symmetric = np.isfinite(size) and np.abs(matrix - matrix.T).max() <= 1e-10 * size
    if not symmetric or np.linalg.eigvalsh(matrix)[0] < -1e-10 * size:
        raise ModelError(f"{where} must be finite, symmetric and not negative.")
    allowed = np.zeros_like(matrix, dtype=bool)
    for block in blocks:
        allowed[np.ix_(block, block)] = True
    if matrix[~allowed].any():
        raise ModelError(f"{where} correlates effects that the formula makes independent.")
    return matrix


def make_groups(design: Design, family: Family, random: Any) -> list[Group]:
    """Give each group its distribution or structure, from one choice or a mapping by label."""
    labels = [spec.label for spec in design.spec.groups]
    by_label = isinstance(random, Mapping)
    chosen = labelled(random, labels, "random") if by_label else dict.fromkeys(labels, random)
    terms = list(_with_choices(design, chosen))
    labels = [spec.label for spec, _, _ in terms]
    for label in design.auxiliary:
        if label not in ("scale", *labels):
            raise ModelError(f"dispersion= has the key {label!r}; it takes {['scale', *labels]}.")
    groups = []
    for spec, rows, choice in terms:
        modelled = spec.label in design.auxiliary
        if isinstance(choice, Structure):
            groups.append(_structured(spec, rows, choice, modelled))
            continue
        distribution = make_effects(choice, family)
        if rows.values is not None:
            if by_label and distribution != Normal() and str(choice).lower() != "conjugate":
                raise ModelError(f"The term {spec.label!r} has slopes, so it must be normal.")
            distribution = Normal()
        if modelled and (len(spec.columns) > 1 or rows.codes.ndim > 1):
            raise ModelError(
                f"A dispersion formula needs one effect a level, but {spec.label!r} has slopes, or "
                "rows in several levels. Remove that term's formula from dispersion=."
            )
        groups.append(Group(spec, rows, distribution))
    return _with_tied_walks(groups, design)


def _with_choices(
    design: Design, chosen: Mapping[str, Any]
) -> Iterator[tuple[GroupSpec, GroupRows, Any]]:
    """Pair each group with its choice. Two choices give it a structure and independent effects."""
    for spec, rows in zip(design.spec.groups, design.groups, strict=True):
        choice = chosen.get(spec.label, "conjugate")
        if not isinstance(choice, list | tuple):
            yield spec, rows, choice
            continue
        structures = [x for x in choice if isinstance(x, Structure)]
        if len(choice) != 2 or len(structures) != 1:
            raise ModelError(
                "A list in random= holds a structure and a distribution, such as "
                "[hglm.Matern(places), 'conjugate']."
            )
        (distribution,) = (x for x in choice if x is not structures[0])
        yield spec, rows, structures[0]
        yield replace(spec, label=f"{spec.label} (independent)"), rows, distribution


def _with_tied_walks(groups: list[Group], design: Design) -> list[Group]:
    """Take out of each random walk what the fixed effects or an earlier walk already give."""
    walks = {
        k: (group.structure.prior, group.rows.codes)
        for k, group in enumerate(groups)
        if group.structure and isinstance(group.structure.prior, Walk)
    }
    if not walks:
        return groups
    span = design.fixed.tosparse()[:, np.flatnonzero(~design.spec.fixed.penalised)]
    for k, tied in zip(walks, tie_walks(span, list(walks.values())), strict=True):
        structure = groups[k].structure
        assert structure is not None
        groups[k] = replace(groups[k], structure=replace(structure, prior=tied))
    return groups


def all_slots(groups: Sequence[Group], rows: Sequence[GroupRows]) -> tuple[tuple[Slot, ...], ...]:
    """Give the columns of Z of every term of the solver's, for some rows."""
    return tuple(x for group, own in zip(groups, rows, strict=True) for x in group.slots(own))


def all_priors(groups: Sequence[Group], held: Mapping[str, Any]) -> tuple[Prior, ...]:
    """Give the prior of every term of the solver's, with the dispersions `held` by label."""
    return tuple(prior for group in groups for prior in group.priors(held.get(group.spec.label)))


def all_intercepts(groups: Sequence[Group]) -> tuple[int, ...]:
    """List the terms of the solver's whose first column is all ones."""
    blocks = ((group, block) for group in groups for block in group.spec.blocks)
    return tuple(k for k, (group, block) in enumerate(blocks) if group.is_intercept(block[0]))


def all_dummies(groups: Sequence[Group]) -> tuple[int, ...]:
    """List the terms of the solver's whose slopes are one factor's dummies."""
    owners = (group for group in groups for _ in group.spec.blocks)
    return tuple(k for k, group in enumerate(owners) if group.spec.has_dummies)


def all_fitted(
    groups: Sequence[Group], solution: Solution, held: Collection[str]
) -> tuple[FittedTerm, ...]:
    """Give the solver's terms back their labels."""
    solved = iter(solution.terms)
    return tuple(
        group.fitted([next(solved) for _ in group.spec.blocks], solution, group.spec.label in held)
        for group in groups
    )


def with_all_rows(group: Group, design: Design, parts: Parts[PreparedRows], k: int) -> Group:
    """Complete the k-th group with what no sample of the rows can settle."""
    group = group.whitened(parts, lambda part: part.groups[k])
    return replace(group, formula=level_formula(design, parts, k))


def _structured(spec: GroupSpec, rows: GroupRows, structure: Structure, modelled: bool) -> Group:
    """Move a group onto the levels of its structure."""
    if spec.factors and (name := spec.factors[-1]) in spec.if_missing:
        raise ModelError(
            f"Rows that lack {name!r} have no place among its correlated levels. Drop them, or "
            f"fill the column in. If it is a number, s({name}) can keep them."
        )
    found = structure._resolve(spec)
    needs_intercept = found.kind.is_curve or found.kind.is_within_groups
    if modelled or len(spec.columns) > 1 or (needs_intercept and rows.values is not None):
        raise ModelError(
            f"The {found.kind.name} term {spec.label!r} takes neither slopes nor a dispersion "
            "formula."
        )
    spec = replace(spec, levels=found.levels, step=found.step, times=found.times)
    rows = replace(rows, codes=found.places.astype(np.int32)[rows.codes])
    return Group(spec, rows, Normal(), structure=found)


def labelled(option: Any, labels: Sequence[str], name: str) -> dict[str, Any]:
    """Check that an option is a mapping whose keys are among the labels."""
    if not isinstance(option, Mapping | pd.Series):
        raise ModelError(f"{name}= takes a dict by label, not {option!r}.")
    return {choose(f"label in {name}=", key, labels): value for key, value in option.items()}
