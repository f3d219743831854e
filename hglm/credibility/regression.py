"""Hachemeister's regression credibility."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hglm._typing import Bools, Floats
from hglm.assembly.terms import read_covariance
from hglm.credibility.iteration import fixed_point
from hglm.credibility.layers import between_variance, warn_negative
from hglm.credibility.portfolio import RatingFactor, only_factor, read, variance
from hglm.credibility.results import CredibilityResults, Premiums
from hglm.errors import DataError, FormulaError, ModelError
from hglm.families import choose
from hglm.linalg.parts import Whole, mean_root
from hglm.terms.slopes import whitening


class RegressionResults(CredibilityResults):
    r"""A fitted regression credibility model, as returned by `hglm.credibility.regression`.

    Each heading of its table has a column for each coefficient, so ``table["estimate"]`` is a
    DataFrame.

    - ``experience`` holds the coefficients of the level's own regression, and ``estimate`` its
      credibility coefficients. Both are for the formula's columns as you wrote them.
    - ``weight`` is the diagonal of the level's $X^\top W X$, and ``z`` is the diagonal of its
      credibility matrix. With ``intercept="barycentre"`` these two, and `between`, refer to the
      centred columns.
    """

    @property
    def credibility_matrices(self) -> pd.DataFrame:
        """Each level's matrix Z, where estimate = collective + Z (experience − collective)."""
        return pd.DataFrame(self._found.matrices, copy=True)


def regression(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    exposure: Any = None,
    intercept: str = "origin",
    collective: Any = None,
    within: float | None = None,
    between: Any = None,
    maxiter: int = 2000,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> RegressionResults:
    """Fit Hachemeister's model, which shrinks each level's regression towards the collective one.

    Parameters
    ----------
    formula : str
        ``"y ~ t + (1 + t | g)"``, with the same columns inside and outside the bracket.
    data, weights, exposure, missing, context
        See `hglm.credibility`.
    intercept : {"origin", "barycentre"}
        "origin" is Hachemeister's original model, in which the coefficients have a full covariance
        matrix that is estimated by iteration. "barycentre" first centres the columns and makes them
        orthogonal over the portfolio. Each coefficient then gets its own Bühlmann-Straub
        credibility, so it lies between the level's own value and the collective one.
    collective, within, between : optional
        Structural parameters to use instead of estimates: the collective coefficients, σ², and the
        covariance matrix of the levels' coefficients. With "barycentre", give `between` as the
        variances of the centred coefficients.
    maxiter : int
        The maximum number of iterations for the covariance matrix.

    Returns
    -------
    RegressionResults
        See `hglm.credibility.RegressionResults`. A level with too few rows for a regression of its
        own has NaN as its ``experience``, and is not used to estimate the structural parameters. It
        still gets a credibility estimate.
    """
    portfolio = read(formula, data, weights, exposure, missing, context, allow=("fixed", "slopes"))
    design = portfolio.design
    factor = only_factor(portfolio, "regression")
    names = list(design.spec.fixed.names)
    (group,) = design.spec.groups
    if filled := design.spec.fixed.filled:
        raise DataError(
            f"{filled[0].text!r} has missing values, which have no place on a level's own line. "
            'Drop those rows with missing="drop", or use hglm.fit.'
        )
    if list(group.columns) != names or len(group.blocks) > 1:
        raise FormulaError(
            "regression needs the same columns inside and outside the bracket, as in "
            "y ~ t + (1 + t | g)."
        )
    intercept = intercept.replace("center", "centre") if isinstance(intercept, str) else intercept
    centred = choose("intercept", intercept, ("origin", "barycentre")) == "barycentre"
    columns = design.fixed.toarray().T
    if (basis := whitening(mean_root(Whole(columns * np.sqrt(portfolio.w)), np.transpose))) is None:
        raise DataError(f"The columns {names} are collinear; leave one out.")
    # Work on orthogonal columns in either case: the estimator at the origin is equivariant.
    reported = basis / basis.diagonal() if centred else np.eye(len(names))
    to_reported = np.linalg.solve(reported, basis)
    to_working = np.linalg.inv(basis)
    lines = _regress(factor, basis.T @ columns, portfolio.y, portfolio.w)

    noise = lines.within(factor.label) if within is None else variance(within, "within")
    if not noise > 0:
        raise DataError("Every level's regression fits exactly, so each has full credibility.")
    mean = None if collective is None else to_working @ _read_collective(collective, names)
    converged = True
    if between is not None:
        blocks = [[k] for k in range(len(names))] if centred else group.blocks
        inverse = np.linalg.inv(to_reported)
        spread = inverse @ read_covariance(between, names, blocks, "between=") @ inverse.T
    elif lines.full.sum() < 2:
        raise DataError(
            f"Fewer than two levels of {factor.label!r} have a regression of their own."
        )
    elif centred:
        raw = lines.variances(factor.label, noise)
        shown = raw * to_reported.diagonal() ** 2
        warn_negative({f"{factor.label}, {n}": x for n, x in zip(names, shown, strict=True)})
        spread = np.diag(np.maximum(raw, 0.0))
    else:
        spread, converged = lines.covariance(noise, maxiter)

    information = lines.information
    if centred:  # Each coefficient is weighed by itself wherever the level has its own line.
        information = np.where(
            lines.full[:, None, None], information * np.eye(len(names)), information
        )
    precision = np.linalg.solve(noise * np.eye(len(names)) + information @ spread, information)
    mean = _pooled(precision, lines.coefficients) if mean is None else mean
    z = spread @ precision
    deviations = np.einsum("ab,jbc,jc->ja", basis, z, lines.coefficients - mean)

    back = np.linalg.inv(to_reported)
    beta = basis @ mean
    parts = {
        "weight": np.einsum("ba,jbc,ca->ja", back, lines.information, back),
        "experience": np.where(lines.full[:, None], lines.coefficients @ basis.T, np.nan),
        "z": np.einsum("ab,jbc,ca->ja", to_reported, z, back),
        "estimate": beta + deviations,
    }
    frames = {k: pd.DataFrame(x, factor.levels, names) for k, x in parts.items()}
    matrices = (basis @ z @ to_working).reshape(len(z), -1)
    premiums = Premiums(
        model="Regression credibility",
        multiplicative=False,
        beta=beta,
        effects={factor.label: deviations.T},
        tables={factor.label: pd.concat(frames, axis=1)},
        matrices=pd.DataFrame(matrices, factor.levels, pd.MultiIndex.from_product([names] * 2)),
        collective=pd.Series(beta, names),
        within=noise,
        between=pd.DataFrame(to_reported @ spread @ to_reported.T, names, names),
        nobs=len(portfolio.y),
        converged=converged,
        facts={"Intercept at": "barycentre" if centred else "origin"},
    )
    return RegressionResults(premiums, design.spec, design)


@dataclass(frozen=True)
class _Lines:
    """Each level's weighted least squares: X' W X, a solution, and whether it is the only one."""

    information: Floats
    coefficients: Floats
    full: Bools
    squares: Floats
    df: Floats

    def within(self, label: str) -> float:
        if not self.df.any():
            raise DataError(
                f"No level of {label!r} has more rows than coefficients, so the variance within "
                "levels cannot be estimated. Give it as within=."
            )
        return float(self.squares.sum() / self.df.sum())

    def variances(self, label: str, noise: float) -> Floats:
        weights = np.einsum("jaa->aj", self.information[self.full])
        top = np.zeros(weights.shape[1], dtype=int)
        pairs = zip(weights, self.coefficients[self.full].T, strict=True)
        return np.array([between_variance(label, w, b, top, noise, "ohlsson") for w, b in pairs])

    def covariance(self, noise: float, maxiter: int) -> tuple[Floats, bool]:
        """Solve A = Σ Z (b − β)(b − β)' / (I − 1), made symmetric."""
        own = self.coefficients[self.full]
        errors = noise * np.linalg.inv(self.information[self.full])
        found = [np.atleast_2d(np.cov(own.T))]

        def update(flat: Floats) -> Floats:
            spread = flat.reshape(found[0].shape)
            precision = np.linalg.inv(spread + errors)
            deviations = own - _pooled(precision, own)
            unsymmetric = spread @ np.einsum("jab,jb,jc->ac", precision, deviations, deviations)
            values, vectors = np.linalg.eigh((unsymmetric + unsymmetric.T) / (2 * len(own) - 2))
            found[0] = (vectors * np.maximum(values, 0.0)) @ vectors.T
            return found[0].ravel()

        def allowed(flat: Floats) -> bool:
            # Zero is a fixed point too, so never jump most of the way to it.
            return bool(np.linalg.eigvalsh(flat.reshape(found[0].shape) - found[0] / 4)[0] >= 0)

        unit = float(np.abs(found[0]).max() + np.median(errors[:, 0, 0]))
        converged = fixed_point(update, found[0].ravel(), maxiter, unit, allowed)
        return found[0], converged


def _regress(factor: RatingFactor, columns: Floats, y: Floats, w: Floats) -> _Lines:
    information = np.array([[factor.total(w * a * b) for a in columns] for b in columns]).T
    moments = np.array([factor.total(w * a * y) for a in columns]).T
    values, vectors = np.linalg.eigh(information)
    seen = values > 1e-11 * values[:, -1:]
    reciprocal = np.divide(1.0, values, out=np.zeros_like(values), where=seen)
    coefficients = np.einsum(
        "jak,jk,jbk,jb->ja", vectors, reciprocal, vectors, moments, optimize=True
    )
    residuals = y - (coefficients[factor.codes].T * columns).sum(axis=0)
    df = factor.total(np.ones_like(y)) - seen.sum(axis=1)
    return _Lines(information, coefficients, seen.all(axis=1), factor.total(w * residuals**2), df)


def _pooled(precision: Floats, coefficients: Floats) -> Floats:
    """Give the precision-weighted mean of the levels' coefficients."""
    return np.linalg.solve(precision.sum(axis=0), np.einsum("jab,jb->a", precision, coefficients))


def _read_collective(collective: Any, names: list[str]) -> Floats:
    try:
        values = pd.Series(collective, index=names, dtype=float).to_numpy()
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not np.isfinite(values).all() or (np.isscalar(collective) and len(names) > 1):
        raise ModelError(f"collective= must hold a number for each of {names}.")
    return values
