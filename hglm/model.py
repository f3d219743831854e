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

    Most users need only `hglm.fit`, which builds the model and fits it in one step. Use
    `HGLM.from_formula` to build a model once and fit it several times. Use the constructor if your
    data are arrays rather than a table.

    Parameters
    ----------
    y : (n,) array
        The response. For the binomial family it may also be an (n, 2) array of successes and
        failures, or a factor with two levels, of which the second is the event.
    X : (n, p) array, DataFrame or sparse matrix
        The columns of the fixed effects. No intercept is added, so include a column of ones if you
        want one.
    terms : dict, list or one term, optional
        The random terms, by label. A vector of level labels gives each level a random intercept.
        For random slopes, give a pair: that vector, and the (n, k) columns whose coefficients vary
        by level. A term may also be its own dense or sparse (n, q) design matrix Z.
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

        The parameters are those of `hglm.fit` that describe the model. Call `HGLM.fit` on the
        result to estimate it.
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

        The parameters are those of `hglm.fit` that say how to estimate the model. It returns an
        `HGLMResults` and leaves the model unchanged, so you can fit it again with other options.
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

    Most models need only a formula, the data, a `family`, and perhaps an `exposure` or `weights`.
    Options that are left at "auto" are chosen from the data, and the result's `plan` shows each
    choice with its reason.

    The dispersions are the scale φ of the response and the variance parameter λ of each random
    term. A *named estimator* is ``method="ML"``, ``"HL01"`` or ``"EQL"``, or
    ``integration="laplace"`` or ``"quadrature"``. Use one to match another package, as it turns off
    the automatic choices that would change its numbers.

    Parameters
    ----------
    formula : str
        The response, a ``~``, and the terms, as in ``"nclaims ~ fuel + s(age) + (1 | postcode)"``.
        Here ``fuel`` is a fixed factor, ``s(age)`` is a smooth curve, and ``(1 | postcode)`` gives
        each postcode a random effect. Write ``(1 | make/model)`` for nested levels. A binomial
        response may be ``cbind(successes, failures)``, or a factor with two levels, of which the
        second is the event.
    data : DataFrame
        One row for each observation. Polars and Arrow tables and dicts of columns work too, and so
        does a Dask DataFrame that is larger than memory.
    family : str, Quasi or statsmodels family
        The distribution of the response. The default is "gaussian".

        - For counts, use "poisson". If they are overdispersed, use "negative_binomial",
          "negative_binomial_1" or "quasipoisson". For counts that cannot be zero, put "truncated_"
          before any of the first three, as in "truncated_poisson".
        - For positive amounts, use "gamma", "inverse_gaussian" or, with a heavy tail, "beta_prime".
          For amounts that may be zero, such as pure premiums, use "tweedie".
        - For events and proportions, use "binomial", "quasibinomial", "beta_binomial" or "beta".
        - For measurements, use "gaussian" or, with outliers, "student_t".
        - For ordered categories, use "ordinal". The response is then whole numbers or an ordered
          categorical, and the result is an `OrdinalResults`.
    link : str, optional
        One of "identity", "log", "logit", "probit", "cloglog", "inverse" and "sqrt". The default is
        log for counts and amounts, logit for proportions and ordered categories, and identity for
        the Gaussian and t families.
    power : float, optional
        The Tweedie variance power, between 1 and 2. It is estimated if left out.
    random : str or dict
        The distribution of the random effects. Give one for all terms, or a dict by the terms'
        labels. The default, "conjugate", is the one that matches the family, such as gamma effects
        for a Poisson response, and it gives credibility estimates. Give "normal" for the usual
        GLMM. The other names are "gamma", "inverse_gamma", "beta" and "tweedie". Terms with slopes
        are always normal.

        For levels that are correlated in space or time, give a `Matern`, `CAR`, `SAR`,
        `Correlated`, `RandomWalk` or `AR1`. A list of one such structure and one distribution gives
        a term both correlated and independent effects.
    weights : str or array, optional
        Precision weights w, so that Var(y) = φ V(μ) / w. Use them when the response is an average
        or a rate: for an average claim size, give the number of claims. For a binomial proportion,
        give the number of trials.
    exposure : str or array, optional
        Use it when the response is a total, such as the number of claims in some policy years. With
        an exposure e, the response has mean e μ and variance e φ V(μ), so the model is for the rate
        μ. Like the weights, it may be arithmetic on columns, such as ``"days / 365"``.
    offset : str or array, optional
        A known amount that is added to each row's linear predictor. Under the log link, give the
        logarithm of a known factor.
    clusters : str or array, optional
        Each row's cluster, such as its policy number. The standard errors are then cluster-robust:
        they allow for any dependence between the rows of a cluster. The estimates do not change.
        Every random term must be nested in the clusters.
    dispersion : str or dict, optional
        A formula that lets the response's dispersion vary between rows, such as
        ``"~ x + (1 | g)"``. It models log φ or, for a family that has an α such as the negative
        binomial, log α. To let a random term's λ vary between its levels, give a dict of formulas
        by the terms' labels, with any formula for the response under "scale". The columns in a
        term's formula must be constant within each level.
    inflation, hurdle : str, optional
        A formula for the log odds of a zero, such as ``"~ 1"`` or ``"~ x + (1 | g)"``. With
        `inflation`, counts have extra zeros beside those of their family, and the model is fitted
        by ML. With `hurdle`, this formula gives all the zeros, and the main formula models the
        positive counts or amounts.
    cap : float, optional
        A threshold for large losses. Each row's response is capped at this amount for the fit.
        Every prediction is then multiplied by the actual total over the capped total, which spreads
        the excess over all rows.
    method : {"HL11", "HL01", "ML", "EQL", "REML"}
        How the coefficients β and the dispersions are estimated. The default, "HL11", uses the
        restricted likelihood for the dispersions, and "REML" is another name for it. "ML" is
        maximum likelihood, as in R's glmer and glmmTMB. "HL01" estimates β jointly with the random
        effects. "EQL" is extended quasi-likelihood, as in R's hglm.
    integration : {"auto", "corrected", "laplace", "quadrature"}
        How the random effects are integrated out of the likelihood. Laplace's approximation,
        "laplace", is quick, but is biased when levels are thin, that is, have little data.
        "corrected" corrects it, for any model. "auto" corrects conjugate terms in closed form and,
        with the default `method`, corrects other terms wherever the error would matter.
        "quadrature" is exact, but needs one term or two nested ones, without slopes.
    cov_type : {"auto", "conditional", "marginal", "cluster"}
        How the standard errors of the coefficients are computed. "conditional" takes the
        dispersions as known, and "marginal" allows for their uncertainty. "cluster" is the
        cluster-robust sandwich estimator, and needs `clusters`.

        "auto" is "cluster" if you give `clusters`. It is "marginal" in a fit that is corrected for
        thin levels, in one with a second predictor for the zeros or the dispersion, and for the t,
        beta, beta prime, beta-binomial, ordinal, truncated and linear negative binomial families.
        Otherwise it is "conditional".
    ddf : {"auto", "satterthwaite", "kenward-roger", "normal", "clusters"}
        The denominator degrees of freedom in the tests and intervals of the coefficients. "normal"
        gives z tests, which are optimistic when a term has few levels. "satterthwaite" allows for
        that, and so does "kenward-roger" for a Gaussian response. "clusters" is the number of
        clusters less one, and is only for cluster-robust errors.

        "auto" is "clusters" for cluster-robust errors. Otherwise it is usually "satterthwaite" for
        a Gaussian response or if a term has at most 50 levels, and "normal" for other models and
        under a named estimator.
    intervals : {"auto", "averaged", "plug-in"}
        Whether the intervals for random effects and predictions allow for the uncertainty in λ
        ("averaged"), or take λ as known ("plug-in"). "auto" allows for it, except under a named
        estimator.
    scale : {"auto", "likelihood", "pearson"}
        How the dispersions are estimated: by "likelihood", or with "pearson" from the moments of
        the Pearson residuals. Moments are not misled by a heavy tail, such as claim amounts often
        have. "pearson" also turns a Poisson or binomial model into a quasi one, which allows for
        overdispersion.

        "auto" uses moments for a quasi family. For amounts, it moves from the likelihood towards
        moments as the evidence of a heavy tail grows, and warns you. Under a named estimator it
        only warns. To hold φ at a number, use `fixed`.
    rebalance : bool
        Whether to scale the predictions so that they add up to the observed total.
    fixed : dict, optional
        Dispersions to hold at known values instead of estimating them, as in
        ``{"scale": 1.0, "postcode": 0.05}``. Give φ under "scale", and λ or a covariance matrix
        under a term's label. A φ of zero is allowed for a Gaussian series or map with one row for
        each level, whose effects are then the residuals.
    restrict : dict, optional
        Relativities to hold at your own values while the others are fitted around them. For a fixed
        factor give a dict by level, as in ``{"cover": {"full": 1.25}}``. For a numeric column give
        its relativity per unit.
    missing : {"drop", "raise", "level"}
        What to do with rows that have missing values. "drop" leaves them out, with a warning, and
        "raise" makes them an error. "level" keeps the rows that lack only a predictor. A factor or
        a banded number then gets a level named "Missing". For any other number x, a term
        ``missing(x)`` is added, which gives those rows a relativity of their own.
    context : dict, optional
        Your own functions and constants, for use in the formula.
    solver : {"auto", "cholesky", "iterative"}
        "cholesky" is exact. "iterative" is for crossed terms with thousands of levels each, and its
        log-likelihoods and the standard errors of its effects have a small Monte Carlo error.
        "auto" uses it only where it would be several times quicker.
    maxiter : int
        The largest number of iterations in the search for the dispersions.
    threads : int, optional
        The largest number of threads to use. The default is one for each core.
    verbose : bool, optional
        Whether to print progress to standard error. By default it is shown only for a long fit in a
        terminal.

    Returns
    -------
    HGLMResults
        The fitted model. Start with its `summary`, `relativities`, `predict` and `tariff`.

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
