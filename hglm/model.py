"""The model: a formula or arrays, then a design, then the solver, then results."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from hglm._typing import Floats
from hglm.assembly import checks
from hglm.assembly.categories import with_categories
from hglm.assembly.clusters import check_clusters, warn_of_few_clusters
from hglm.assembly.dispersion import by_label, scale_basis
from hglm.assembly.estimates import label_solution
from hglm.assembly.loading import check_cap, load_totals, read_cap
from hglm.assembly.prepared import PreparedRows
from hglm.assembly.response import check_counts, response_labels
from hglm.assembly.restrictions import known_coefficients
from hglm.assembly.scale import (
    held_scale,
    least_scale,
    quasi_twin,
    warn_of_limited_rows,
    warn_of_tail,
)
from hglm.assembly.second import (
    check_rows,
    check_second,
    paired_family,
    read_formulas,
)
from hglm.assembly.smooths import check_shapes, make_penalty, warn_of_interpolation
from hglm.assembly.terms import (
    Group,
    all_dummies,
    all_intercepts,
    all_priors,
    all_slots,
    labelled,
    make_groups,
    with_all_rows,
)
from hglm.errors import ModelError, noting_warnings
from hglm.families import Normal, make_family
from hglm.formula import Design, GroupRows, build_design
from hglm.formula.arrays import array_design
from hglm.formula.clusters import cluster_codes
from hglm.formula.design import column_means
from hglm.formula.frame import is_partitioned
from hglm.linalg.loglinear import LogLinear
from hglm.linalg.parts import Parts, Whole
from hglm.plan import Plan, Request, read_request
from hglm.plan.decide import choose_method
from hglm.plan.evidence import ModelFacts
from hglm.plan.run import pose, run
from hglm.report.progress import progress
from hglm.results import HGLMResults, OrdinalResults
from hglm.results.checks.diagnostics import FittedRows
from hglm.results.inference.kenward_roger import kenward_roger
from hglm.results.training import Training
from hglm.solver import Data, Problem, Solution
from hglm.tariff.grids import volumes


class HGLM:
    """A hierarchical generalised linear model, η = Xβ + Σ Z v + offset.

    Most models start from `HGLM.from_formula`; the constructor takes arrays.

    Parameters
    ----------
    y : (n,) array
        The response. For the binomial, an (n, 2) array holds successes and failures,
        and of a factor with two levels the second is the event.
    X : (n, p) array, DataFrame or sparse matrix
        The fixed columns, with the intercept if one is wanted.
    terms : dict, list or one term, optional
        The random terms, by label. Each is a vector of level labels; a pair of such a vector and
        the (n, k) columns whose coefficients vary by level; or a dense or sparse (n, q) matrix Z.
    family, link, power, random, weights, exposure, offset, clusters, dispersion, cap, missing
        As in `hglm.fit`, with arrays in place of column names, and matrices in place of formulas.
    """

    _warnings: list[str]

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
        clusters: Any = None,
        dispersion: Any = None,
        cap: float | None = None,
        missing: str = "drop",
    ) -> None:
        self._family = make_family(family, link, power)
        self._cap = read_cap(cap, self._family)
        auxiliary = by_label(dispersion)
        labels = response_labels(self._family)
        with noting_warnings() as self._warnings:
            design = array_design(
                y, X, terms, weights, exposure, offset, auxiliary, missing, labels, clusters
            )
            self._prepare(design, None, random)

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
        clusters: Any = None,
        dispersion: Any = None,
        inflation: str | None = None,
        hurdle: str | None = None,
        cap: float | None = None,
        missing: str = "drop",
        context: Mapping[str, Any] | None = None,
    ) -> "HGLM":
        """Build a model from a formula and a table, and check them, without fitting.

        The parameters are those of `hglm.fit`.
        """
        model = cls.__new__(cls)
        plain = make_family(family, link, power)
        auxiliary, second = read_formulas(plain, dispersion, inflation, hurdle)
        model._family = paired_family(plain, second)
        model._cap = read_cap(cap, plain)
        given = {"weights": weights, "exposure": exposure, "offset": offset}
        labels = response_labels(plain)
        with noting_warnings() as model._warnings:
            if is_partitioned(data):
                from hglm.partitioned.survey import survey

                design, frames = survey(
                    formula,
                    data,
                    given,
                    auxiliary,
                    missing,
                    context,
                    labels,
                    second,
                    plain.has_scale,
                    clusters,
                )
                model._prepare(design, frames, random)
            else:
                design = build_design(
                    formula,
                    data,
                    **given,
                    auxiliary=auxiliary,
                    missing=missing,
                    context=context,
                    response_labels=labels,
                    smooths=True,
                    second=second,
                    has_scale=plain.has_scale,
                    clusters=clusters,
                )
                model._prepare(design, None, random)
        return model

    def _prepare(self, design: Design, frames: Parts[Any] | None, random: Any) -> None:
        """Set up from all rows, or from a sample with every level and the partitions' frames."""
        family = self._family
        cap = self._cap
        clusters = design.clusters
        self._inputs = design, frames, random
        if "scale" in design.auxiliary and not family.has_scale:
            raise ModelError(
                f"The scale of the {family.name} family is always 1, so it takes no formula. A "
                "quasi family does."
            )
        groups = make_groups(design, family, random)
        # A structure may have added levels that the data lack.
        spec = replace(design.spec, groups=tuple(group.spec for group in groups))
        self._design = replace(design, spec=spec, groups=tuple(group.rows for group in groups))

        def read(frame: Any) -> PreparedRows:
            own = spec.apply(
                frame, response=True, unseen="raise", auxiliary=["scale", *spec.auxiliary]
            )
            prepared = PreparedRows.of(own, family, cap)
            if clusters:
                prepared = replace(prepared, clusters=cluster_codes(clusters, frame)[own.kept])
            return replace(prepared, volumes=volumes(own), column_sums=own.column_sums)

        self._parts = None if frames is None else frames.map(read)
        self._prepared = PreparedRows.of(self._design, family, cap)
        parts = self._parts or Whole(self._prepared)
        self._summary = parts.reduce(attrgetter("summary"))
        self._volumes = parts.reduce(lambda part: copy.deepcopy(part.volumes), _add_by_key)
        sums = parts.reduce(lambda part: copy.deepcopy(part.column_sums), _add_by_key)
        self._means = column_means(sums)
        self._groups = [with_all_rows(g, self._design, parts, k) for k, g in enumerate(groups)]
        for own in design.predictors[1:]:
            for pair in zip(own.spec.groups, own.groups, strict=True):
                rows = partial(_rows_of, len(self._groups))
                self._groups.append(Group(*pair, Normal()).whitened(parts, rows))
        self._scale_basis = scale_basis(design, parts)
        self._family = with_categories(family, design, self._summary)
        check_rows(design, family, self._summary)
        check_counts(design, self._summary, family)
        check_cap(self._summary)

    def fit(
        self,
        method: str = "HL11",
        *,
        integration: str = "auto",
        cov_type: str = "auto",
        ddf: str = "auto",
        intervals: str = "auto",
        scale: str = "auto",
        rebalance: bool = False,
        fixed: Mapping[str, Any] | None = None,
        restrict: Mapping[str, Any] | None = None,
        solver: str = "auto",
        maxiter: int = 200,
        threads: int | None = None,
        verbose: bool | None = None,
    ) -> HGLMResults:
        """Estimate the effects and dispersions.

        The parameters are those of `hglm.fit`. A model can be fitted any number of times.
        """
        request = read_request(
            method=method,
            integration=integration,
            cov_type=cov_type,
            ddf=ddf,
            intervals=intervals,
            scale=scale,
            solver=solver,
            rebalance=rebalance,
            maxiter=maxiter,
            threads=threads,
            clusters=self._cluster_name,
        )
        model = self
        if request.value("scale") == "pearson" and (quasi := quasi_twin(self._family)):
            model = copy.copy(self)
            model._family = quasi
            model._prepare(*self._inputs)
        return model._fit(request, fixed, restrict, verbose)

    def _fit(
        self, request: Request, fixed: Any, restrict: Any, verbose: bool | None
    ) -> HGLMResults:
        spec = self._design.spec
        labels = [group.spec.label for group in self._groups]
        held = labelled({} if fixed is None else fixed, ["scale", *labels], "fixed")
        held = {label: value for label, value in held.items() if value is not None}
        known = known_coefficients(restrict, spec, self._family)
        if known is not None:
            n_further = self._prepared.fixed.width - len(known)
            known = np.append(known, np.full(n_further, np.nan))
        facts = self._facts(held)
        problem = pose(replace(self._problem(held), known_beta=known), facts, request)
        if request.value("cov_type") == "cluster":
            check_clusters(problem, facts.labels, self._cluster_name)
        with noting_warnings() as heard:
            plan, solution = self._solve(problem, facts, request, verbose)
            label = partial(
                label_solution,
                problem=problem,
                spec=spec,
                groups=self._groups,
                plan=plan,
                held=list(held),
                jacobian=self._summary.jacobian,
            )
            estimates = label(solution)
            design = None if self._parts else self._design
            if solution.n_limited:
                rows = design and FittedRows(estimates, design, problem.data)
                warn_of_limited_rows(solution.n_limited, rows and rows.surprises())
        assert solution.balance is not None
        totals, loading = load_totals(self._summary, solution.balance, request.rebalance)
        estimates = replace(
            estimates,
            totals=totals,
            loading=loading,
            warnings=(*self._warnings, *heard),
        )
        if solution.sampling:
            estimates = replace(estimates, sampling=solution.sampling.of_first(len(estimates.beta)))
        if plan.ddf.value == "kenward-roger":
            estimates = replace(estimates, sampling=kenward_roger(estimates, design))
        options = plan.options(request.maxiter, request.threads)
        training = Training(problem, options, self._summary.jacobian, label)
        if design is None:
            spec = replace(spec, volumes=self._volumes, means=self._means)
        kind = OrdinalResults if self._family.has_cuts else HGLMResults
        return kind(estimates, spec, design, training)

    @property
    def _cluster_name(self) -> str:
        clusters = self._design.clusters
        return str(clusters.levels.name) if clusters else ""

    def _facts(self, held: Mapping[str, Any]) -> ModelFacts:
        spec = self._design.spec
        return ModelFacts(
            labels=tuple(group.spec.label for group in self._groups for _ in group.spec.blocks),
            held=held,
            share_on_edge=self._summary.n_edge / self._summary.n,
            has_formula=bool(spec.auxiliary or spec.second),
            has_structure=any(group.structure for group in self._groups),
        )

    def _solve(
        self, problem: Problem, facts: ModelFacts, request: Request, verbose: bool | None
    ) -> tuple[Plan, Solution]:
        """Solve, with the checks before and after."""
        fixed = self._design.spec.fixed
        of_first = self._groups[: len(self._design.groups)]
        checks.before_fit(problem, self._summary, of_first, facts.held)
        criterion = "p_v" if choose_method(request, self._family).value == "ML" else "p_bv"
        with progress(verbose, "finding starting values", criterion) as report:
            plan, solution = run(problem, facts, request, report)
        check_second(solution, self._design, problem.n_records)
        check_shapes(fixed, solution)
        warn_of_interpolation(problem, solution)
        checks.after_fit(solution, fixed, [None if x in facts.held else x for x in facts.labels])
        warn_of_tail(solution, self._summary, request.rebalance)
        warn_of_few_clusters(solution, self._design.spec)
        return plan, solution

    def _problem(self, held: Mapping[str, Any]) -> Problem:
        family = self._family
        least = least_scale(family, self._groups, self._summary)
        _, *further = self._design.spec.predictors
        has_formula = self._scale_basis is not None or family.predicts_scale
        scale = held_scale(held.get("scale"), family, least, has_formula)
        priors = all_priors(self._groups, held)
        arrays = partial(_arrays, self._groups, self._scale_basis)
        data = arrays(self._prepared)
        return Problem(
            parts=Whole(data) if self._parts is None else self._parts.map(arrays),
            outline=data.take(slice(0)),
            n_records=self._summary.n,
            family=family,
            priors=priors,
            scale=scale,
            intercepts=all_intercepts(self._groups),
            dummies=all_dummies(self._groups),
            penalty=make_penalty(self._design.spec.fixed),
            least_scale=least,
            second_terms=sum(len(group.blocks) for own in further for group in own.groups),
            second_columns=sum(len(own.fixed.names) for own in further),
            n_clusters=len(self._design.clusters.levels) if self._design.clusters else 0,
        )


def _rows_of(k: int, part: PreparedRows) -> GroupRows:
    return part.groups[k]


def _add_by_key(first: Mapping[str, Floats], second: Mapping[str, Floats]) -> dict[str, Floats]:
    return {key: first[key] + second[key] for key in first}


def _arrays(groups: list[Group], scale_basis: Floats | None, part: PreparedRows) -> Data:
    """Give some rows as the solver takes them."""
    formula = None
    if scale_basis is not None:
        formula = LogLinear.of(part.auxiliary["scale"].toarray(), scale_basis)
    slots = all_slots(groups, part.groups)
    response = part.response
    return Data(
        response.y, part.fixed, slots, response.weights, response.offset, formula, part.clusters
    )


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
    clusters: Any = None,
    dispersion: Any = None,
    inflation: str | None = None,
    hurdle: str | None = None,
    cap: float | None = None,
    method: str = "HL11",
    integration: str = "auto",
    cov_type: str = "auto",
    ddf: str = "auto",
    intervals: str = "auto",
    scale: str = "auto",
    rebalance: bool = False,
    fixed: Mapping[str, Any] | None = None,
    restrict: Mapping[str, Any] | None = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
    solver: str = "auto",
    maxiter: int = 200,
    threads: int | None = None,
    verbose: bool | None = None,
) -> HGLMResults:
    """Fit a hierarchical generalised linear model.

    Parameters
    ----------
    formula : str
        Such as ``"nclaims ~ fuel + s(age) + (1 | make/model) + (1 | postcode)"``. A binomial
        response may be a factor with two levels, of which the second is the event.
    data : DataFrame
        One row for each observation. Polars and Arrow tables and dicts of columns work too, and so
        does a Dask DataFrame that is larger than memory.
    family : str, Quasi or statsmodels family
        "gaussian", "student_t", "poisson", "negative_binomial", "negative_binomial_1", "binomial",
        "beta_binomial", "beta", "gamma", "beta_prime", "inverse_gaussian", "tweedie",
        "quasipoisson" or "quasibinomial". The three for counts also come as "truncated_poisson"
        and so on, with no zeros. "ordinal" is for ordered categories, and gives `OrdinalResults`.
    link : str, optional
        "identity", "log", "logit", "probit", "cloglog", "inverse" or "sqrt". The default is
        identity for the Gaussian and t, logit for proportions and categories, and otherwise log.
    power : float, optional
        The Tweedie variance power, between 1 and 2. It is estimated if left out.
    random : str or dict
        The distribution of the effects, for all terms or by label: "conjugate", "normal",
        "gamma", "inverse_gamma", "beta" or "tweedie"; or `Matern`, `CAR`, `SAR`, `Correlated`,
        `RandomWalk` or `AR1`. A list of one such structure and one distribution gives a term both
        kinds of effect. Terms with slopes are normal.
    weights : str or array, optional
        Precision weights: Var(y) = φ V(μ) / w. For a binomial proportion, the trials.
    exposure : str or array, optional
        The response is a total over this exposure, with mean e μ and variance e φ V(μ). Like the
        weights, it may be arithmetic on columns, such as ``"days / 365"``.
    offset : str or array, optional
        Added to the linear predictor.
    clusters : str or array, optional
        Each row's cluster, for standard errors that are robust to any dependence within one. Every
        random term must be nested in the clusters.
    dispersion : str or dict, optional
        A formula for log φ or log α, such as ``"~ x + (1 | g)"``; or formulas under "scale" for
        that and, for log λ over level-wise covariates, under terms' labels.
    inflation, hurdle : str, optional
        A formula for the log odds of a zero, such as ``"~ x + (1 | g)"``. The first gives counts
        extra zeros, and is fitted by ML. The second gives all the zeros, of counts or amounts.
    cap : float, optional
        Fit each row's response up to this amount, and load every prediction by the actual total
        over the capped one.
    method : {"HL11", "HL01", "ML", "EQL", "REML"}
        What β and the dispersions maximise. "REML" is another name for "HL11".
    integration : {"auto", "corrected", "laplace", "quadrature"}
        "corrected" mends Laplace's approximation on thin levels, for any model. "auto" does so in
        closed form for conjugate terms and, with the default `method`, for others wherever the
        error would matter. "quadrature" is exact for one scalar term, or two nested ones.
    cov_type : {"auto", "conditional", "marginal", "cluster"}
        Whether the covariance of β takes the dispersions as known, or comes from the full
        information. "auto" is "marginal" in a corrected fit, with a second predictor, and for the
        t, beta, beta prime, beta-binomial, truncated and linear negative binomial families. With
        `clusters` it is "cluster", the sandwich estimator.
    ddf : {"auto", "satterthwaite", "kenward-roger", "normal", "clusters"}
        The denominator degrees of freedom of tests and intervals for β. "auto" is Satterthwaite's
        for a Gaussian response, or a term of up to 50 levels; under a named estimator,
        such as ``method="ML"`` or ``integration="laplace"``, it is "normal". For cluster-robust
        errors it is "clusters", their number less one.
    intervals : {"auto", "averaged", "plug-in"}
        Whether intervals for effects and predictions allow for an uncertain λ, or take it as known.
        "auto" allows for it, except under a named estimator.
    scale : {"auto", "likelihood", "pearson"}
        Where φ and the terms' λ come from. "pearson" uses moments, which a heavy tail does not
        mislead, and makes a Poisson or binomial model a quasi one. "auto" uses moments for a quasi
        family. For amounts it moves towards them as the evidence of a heavy tail grows, and warns;
        under a named estimator it only warns.
    rebalance : bool
        Whether to scale the predictions so that they add up to the observed total.
    fixed : dict, optional
        Dispersions to hold: φ under "scale", and λ or a covariance matrix under a term's label.
        A φ of zero leaves the whole residual to a series or a map.
    restrict : dict, optional
        Relativities to hold while the others are fitted: by fixed factor, a dict of them by level,
        as in ``{"cover": {"full": 1.25}}``; or for a covariate, its relativity per unit.
    missing : {"drop", "raise", "level"}
        Whether rows with missing values are dropped, with a warning, or are an error. "level" keeps
        those that lack only a predictor: a factor or a banded number gets the level "Missing", and
        any other number x gets a relativity in the added term ``missing(x)``.
    context : dict, optional
        Your own functions and constants, for use in the formula.
    solver : {"auto", "cholesky", "iterative"}
        The iterative one is for crossed terms with thousands of levels each, where "auto" takes it
        if it is several times quicker. Its likelihoods and the effects' errors are estimates.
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
    with progress(verbose if is_partitioned(data) else False, "reading the partitions"):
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
            clusters=clusters,
            dispersion=dispersion,
            inflation=inflation,
            hurdle=hurdle,
            cap=cap,
            missing=missing,
            context=context,
        )
    return model.fit(
        method,
        integration=integration,
        cov_type=cov_type,
        ddf=ddf,
        intervals=intervals,
        scale=scale,
        rebalance=rebalance,
        fixed=fixed,
        restrict=restrict,
        solver=solver,
        maxiter=maxiter,
        threads=threads,
        verbose=verbose,
    )
