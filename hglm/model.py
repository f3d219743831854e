"""The model: a formula or arrays, then a design, then the solver, then results."""

import numbers
from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from hglm.assembly import checks
from hglm.assembly.cells import merge_cells
from hglm.assembly.response import check_counts, observe
from hglm.assembly.terms import labelled, make_groups
from hglm.errors import ModelError
from hglm.families import choose, make_family
from hglm.formula import Design, build_design
from hglm.formula.arrays import array_design
from hglm.linalg.machine import available_cores
from hglm.progress import progress
from hglm.results import HGLMResults
from hglm.results.estimates import Estimates, Likelihoods
from hglm.solver import Options, Problem, Solution, solve
from hglm.solver.problem import Method

_METHODS = {"HL11": "HL11", "HL01": "HL01", "ML": "ML", "EQL": "EQL", "REML": "HL11"}


class HGLM:
    """A hierarchical generalised linear model, η = Xβ + Σ Z v + offset.

    Most models start from `HGLM.from_formula`; the constructor takes arrays.

    Parameters
    ----------
    y : (n,) array
        The response. For the binomial, an (n, 2) array holds successes and failures.
    X : (n, p) array, DataFrame or sparse matrix
        The fixed columns, with the intercept if one is wanted.
    terms : dict, list or one term, optional
        The random terms, by label. Each is a vector of level labels; a pair of such a vector and
        the (n, k) columns whose coefficients vary by level; or a dense or sparse (n, q) matrix Z.
    family, link, power, random, weights, exposure, offset, missing
        As in `hglm.fit`, with arrays in place of column names.
    """

    def __init__(
        self,
        y: Any,
        X: Any,
        terms: Any = None,
        *,
        family: Any = "gaussian",
        link: Any = None,
        power: float | None = None,
        random: Any = "conjugate",
        weights: Any = None,
        exposure: Any = None,
        offset: Any = None,
        missing: str = "drop",
    ) -> None:
        self._family = make_family(family, link, power)
        self._prepare(array_design(y, X, terms, weights, exposure, offset, missing), random)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        family: Any = "gaussian",
        link: Any = None,
        power: float | None = None,
        random: Any = "conjugate",
        weights: Any = None,
        exposure: Any = None,
        offset: Any = None,
        missing: str = "drop",
        context: Mapping[str, Any] | None = None,
    ) -> "HGLM":
        """Build a model from a formula and a table, and check them, without fitting.

        The parameters are those of `hglm.fit`.
        """
        model = cls.__new__(cls)
        model._family = make_family(family, link, power)
        design = build_design(
            formula,
            data,
            weights=weights,
            exposure=exposure,
            offset=offset,
            missing=missing,
            context=context,
        )
        model._prepare(design, random)
        return model

    def _prepare(self, design: Design, random: Any) -> None:
        self._design, self._rows = design, observe(design, self._family)
        self._groups = make_groups(design, self._family, random)
        check_counts(design, self._rows, self._family)

    def fit(
        self,
        method: str = "HL11",
        *,
        integration: str = "auto",
        fixed: Mapping[str, Any] | None = None,
        maxiter: int = 200,
        threads: int | None = None,
        verbose: bool | None = None,
    ) -> HGLMResults:
        """Estimate the effects and dispersions.

        The parameters are those of `hglm.fit`. A model can be fitted any number of times.
        """
        method = _METHODS[choose("method", method, _METHODS)]
        integration = choose("integration", integration, ("auto", "laplace"))
        threads = available_cores() if threads is None else _count("threads", threads, 1)
        maxiter = _count("maxiter", maxiter, 0)
        labels = [group.spec.label for group in self._groups]
        held = labelled({} if fixed is None else fixed, ["scale", *labels], "fixed")
        held = {label: value for label, value in held.items() if value is not None}
        problem = self._problem(held)
        checks.before_fit(problem, self._groups, held)
        with progress(verbose, "p_v" if method == "ML" else "p_bv") as report:
            options = Options(cast(Method, method), integration, maxiter, threads, report)
            solution = solve(merge_cells(problem), options)
        owners = [g.spec.label for g in self._groups for _ in g.spec.blocks]
        free = [None if label in held else label for label in owners]
        checks.after_fit(solution, self._design.spec.fixed.names, free)
        estimates = self._estimates(problem, solution, method, held)
        return HGLMResults(estimates, self._design.spec, self._design)

    def _problem(self, held: Mapping[str, Any]) -> Problem:
        family, rows = self._family, self._rows
        scale: Any = held.get("scale")
        if scale is not None and not (
            isinstance(scale, numbers.Real) and 0 < float(scale) < np.inf
        ):
            raise ModelError(f"fixed['scale'] must be a positive number, not {scale!r}.")
        if not family.has_scale:
            if scale not in (None, 1):
                raise ModelError(f"The scale of the {family.name} family is always 1.")
            scale = 1.0
        terms = tuple(t for g in self._groups for t in g.terms(held.get(g.spec.label)))
        return Problem(rows.y, self._design.fixed, terms, family, rows.weights, rows.offset, scale)

    def _estimates(
        self, problem: Problem, solution: Solution, method: str, held: Mapping[str, Any]
    ) -> Estimates:
        solved = iter(solution.terms)
        terms = tuple(
            g.fitted(
                [next(solved) for _ in g.spec.blocks],
                solution,
                problem.weights,
                g.spec.label in held,
            )
            for g in self._groups
        )
        values = solution.conditional, solution.h, solution.marginal, solution.restricted
        return Estimates(
            family=solution.family,
            method=method,
            integration=solution.integration,
            nobs=len(problem.y),
            beta=solution.beta,
            covariance=solution.covariance,
            separated=solution.separated,
            scale=solution.scale if problem.scale is None else float(problem.scale),
            scale_held=problem.scale is not None,
            terms=terms,
            likelihoods=Likelihoods(*(value + self._rows.jacobian for value in values)),
            deviance=solution.deviance,
            effective_df=solution.effective_df,
            n_parameters=solution.n_parameters,
            converged=solution.converged,
            iterations=solution.iterations,
        )


def _count(name: str, value: Any, least: int) -> int:
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def fit(
    formula: str,
    data: Any,
    *,
    family: Any = "gaussian",
    link: Any = None,
    power: float | None = None,
    random: Any = "conjugate",
    weights: Any = None,
    exposure: Any = None,
    offset: Any = None,
    method: str = "HL11",
    integration: str = "auto",
    fixed: Mapping[str, Any] | None = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
    maxiter: int = 200,
    threads: int | None = None,
    verbose: bool | None = None,
) -> HGLMResults:
    """Fit a hierarchical generalised linear model.

    Parameters
    ----------
    formula : str
        Such as ``"nclaims ~ fuel + bs(age, df=5) + (1 | make/model) + (1 | postcode)"``.
    data : DataFrame
        One row for each observation. Polars and Arrow tables and dicts of columns work too.
    family : str or statsmodels family
        "gaussian", "poisson", "binomial", "gamma" or "tweedie".
    link : str, optional
        "identity", "log", "logit", "probit", "cloglog", "inverse" or "sqrt". The default is
        identity for the Gaussian, logit for the binomial, and log for the others.
    power : float, optional
        The Tweedie variance power, between 1 and 2.
    random : str or dict
        The distribution of the effects, for all terms or by label: "conjugate", "normal",
        "gamma", "inverse_gamma", "beta" or "tweedie". Terms with slopes are normal.
    weights : str or array, optional
        Precision weights: Var(y) = φ V(μ) / w. For a binomial proportion, the trials.
    exposure : str or array, optional
        The response is a total over this exposure, with mean e μ and variance e φ V(μ).
    offset : str or array, optional
        Added to the linear predictor.
    method : {"HL11", "HL01", "ML", "EQL", "REML"}
        What β and the dispersions maximise. "REML" is another name for "HL11".
    integration : {"auto", "laplace"}
        "auto" corrects Laplace's approximation on the thin levels of conjugate terms.
    fixed : dict, optional
        Dispersions to hold: φ under "scale", and λ or a covariance matrix under a term's label.
    missing : {"drop", "raise"}
        Whether rows with missing values are dropped, with a warning, or are an error.
    context : dict, optional
        Your own functions and constants, for use in the formula.
    maxiter : int
        The most iterations on the dispersions.
    threads : int, optional
        The most threads to use; by default one for each core.
    verbose : bool, optional
        Whether to print progress to standard error. By default a long fit on a terminal does.

    Returns
    -------
    HGLMResults

    Examples
    --------
    >>> import hglm
    >>> claims = hglm.datasets.swiss_large_claims()
    >>> fit = hglm.fit("claims ~ (1 | A) + (1 | B)", claims, family="poisson", exposure="exposure")
    >>> fit.converged
    True
    """
    model = HGLM.from_formula(
        formula,
        data,
        family=family,
        link=link,
        power=power,
        random=random,
        weights=weights,
        exposure=exposure,
        offset=offset,
        missing=missing,
        context=context,
    )
    return model.fit(
        method,
        integration=integration,
        fixed=fixed,
        maxiter=maxiter,
        threads=threads,
        verbose=verbose,
    )
