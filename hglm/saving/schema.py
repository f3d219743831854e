"""The saved format: its records and fields, and the classes and attributes that they stand for.

A record's name and a field's key belong to the format, and never change. The class and the
attribute beside them may. docs/saving.md says how to add to it.
"""

import dataclasses
import math
from typing import Any, NamedTuple

from hglm import credibility, families
from hglm.credibility.bayes.results import Entropic
from hglm.credibility.results import Premiums
from hglm.estimates import (
    Estimates,
    Evidence,
    FittedTerm,
    Likelihoods,
    Loading,
    Parameter,
    Posterior,
    Totals,
    Widening,
)
from hglm.families.base import ByDensity
from hglm.families.latent import LATENT_LINKS
from hglm.families.ordinal import Ordinal
from hglm.families.paired import ROLES as ROLES_OF_SECOND
from hglm.families.quasi import OwnVariance, QuasiPower
from hglm.formula import DesignSpec, GroupSpec, MatrixSpec
from hglm.formula.arrays import ArraySpec
from hglm.formula.curve import Curve
from hglm.formula.design import Sources
from hglm.formula.expression import Expression
from hglm.formula.factors import Coding, FormulaFactor
from hglm.formula.matrix import FactorProduct
from hglm.formula.pair import Pair
from hglm.formula.smooth import Smooth
from hglm.formula.splines import Margin
from hglm.formula.terms import MOST_ORDER
from hglm.plan.record import CHOICE_SOURCES, CHOICES, Choice, Plan
from hglm.results import HGLMResults, OrdinalResults
from hglm.saving import design_checks, estimate_checks, tariff_checks
from hglm.saving.codec import (
    Array,
    Count,
    Field,
    Flag,
    List,
    Map,
    Named,
    NameOrRecord,
    Nullable,
    Number,
    OneOf,
    Record,
    Row,
    Text,
)
from hglm.saving.constants import CONSTANT, TABLE, Selection
from hglm.saving.expressions import check_expression
from hglm.saving.labels import LABEL, LABELS
from hglm.solver import MomentShares
from hglm.solver.hessian import Hessian
from hglm.solver.solution import Sampling
from hglm.tariff.contents import Contents
from hglm.tariff.keys import BEYOND, Covariate, Key
from hglm.tariff.limits import Limits
from hglm.tariff.peril import Peril
from hglm.tariff.table import ROLES, RatingTable
from hglm.terms import KINDS

VERSION = 3

FLAG = Flag()
TEXT = Text()
TEXTS = List(TEXT)
COUNT = Count()
NUMBER = Number()
FINITE = Number(nan=False, infinite=False)
FINITE_OR_NAN = Number(infinite=False)
NOT_NEGATIVE = Number(0)
FINITE_NOT_NEGATIVE = Number(0, nan=False, infinite=False)
POSITIONS = Array("int", 1, Number(0))

# The design: how new rows become matrices.

EXPRESSION = Record(
    "expression",
    Expression,
    Field("text", "text", TEXT),
    Field("code", "code", TEXT),
    Field("columns", "columns", TEXTS),
    Field("states", "state", Map(COUNT, Map(LABEL, CONSTANT))),
    Field("column_kinds", "kinds", TEXTS),
    Field("category_orders", "orders", Map(TEXT, List(LABEL, container=list))),
    Field("rowwise", "rowwise", FLAG),
    Field("if_missing", "if_missing", LABEL, absent=None),
    check_in_scope=check_expression,
)
CODING = Record(
    "coding",
    Coding,
    Field("names", "names", TEXTS),
    Field("positions", "picks", Nullable(Array("int", 1, Number(-1)))),
    Field("contrasts", "matrix", Nullable(Array("float", 2, FINITE))),
)
FACTOR = Record(
    "factor",
    FormulaFactor,
    Field("expression", "expression", EXPRESSION),
    Field("levels", "levels", Nullable(LABELS)),
    Field("full", "full", CODING),
    Field("reduced", "reduced", Nullable(CODING)),
    Field("curve_points", "support", Nullable(Array("any", 1))),
    check_in_scope=design_checks.check_factor,
)
PRODUCT = Record(
    "product",
    FactorProduct,
    Field("term", "term", TEXT),
    Field("factors", "parts", List(Row(COUNT, FLAG), most=MOST_ORDER)),
)
MARGIN = Record(
    "margin",
    Margin,
    Field("factor", "factor", COUNT),
    Field("knots", "knots", Array("float", 1, FINITE)),
    Field("periodic", "periodic", FLAG),
    Field("basis_at_knots", "values", Array("float", 2, FINITE)),
    Field("roughness", "roughness", Array("float", 1, FINITE_NOT_NEGATIVE)),
    Field("points", "points", Array("float", 1, FINITE)),
    check=design_checks.check_margin,
)
DIRECTION = Named("direction", {"free": 0, "up": 1, "down": -1})
SMOOTH = Record(
    "smooth",
    Smooth,
    Field("term", "term", TEXT),
    Field("margins", "margins", List(MARGIN, most=3)),
    Field("by", "by", Nullable(COUNT)),
    Field("straight_on", "straight_on", FLAG),
    Field("direction", "direction", DIRECTION),
    Field("curves", "curves", TEXTS),
    Field("means", "means", Array("float", 2, FINITE)),
    check=design_checks.check_smooth,
)
CURVE = Record(
    "curve",
    Curve,
    Field("term", "term", TEXT),
    Field("factor", "factor", COUNT),
    Field("direction", "direction", DIRECTION),
    Field("basis", "basis", Array("float", 2, FINITE)),
    Field("precisions", "precisions", Array("float", 2, FINITE_NOT_NEGATIVE)),
    check=design_checks.check_curve,
)
PAIR = Record(
    "pair",
    Pair,
    Field("term", "term", TEXT),
    Field("factors", "sides", Row(COUNT, COUNT)),
    Field("first_basis", "first", Array("float", 2, FINITE)),
    Field("second_basis", "second", Array("float", 2, FINITE)),
    Field("precisions", "precisions", Array("float", 1, FINITE_NOT_NEGATIVE)),
    check=design_checks.check_pair,
)
PENALISED_TERM = OneOf("penalised_term", lambda: [SMOOTH, CURVE, PAIR])
MATRIX = Record(
    "matrix",
    MatrixSpec,
    Field("names", "names", TEXTS),
    Field("factors", "factors", List(FACTOR)),
    Field("products", "blocks", List(PRODUCT)),
    Field("smooths", "smooths", List(PENALISED_TERM), absent=()),
    left_out={"context"},  # Saved once for the whole model.
    check=design_checks.check_matrix,
)
GROUPING = Record(
    "grouping",
    GroupSpec,
    Field("label", "label", TEXT),
    Field("factors", "factors", TEXTS),
    Field("levels", "levels", LABELS),
    Field("columns", "columns", TEXTS),
    Field("correlated_columns", "blocks", List(List(COUNT))),
    Field("matrices", "matrices", List(MATRIX)),
    Field("category_order", "order", Nullable(LABELS)),
    Field("step", "step", Nullable(FINITE_NOT_NEGATIVE)),
    Field("times", "times", Nullable(LABELS), absent=None),
    Field("if_missing", "if_missing", Map(TEXT, TEXT), absent={}),
    check=design_checks.check_grouping,
)
SOURCES = Record(
    "sources",
    Sources,
    Field("response_name", "response_name", TEXT),
    Field("response", "response", List(EXPRESSION, most=2)),
    Field("offsets", "offsets", List(EXPRESSION)),
    Field("columns", "options", Map(Text(("weights", "exposure", "offset")), TEXT)),
    Field("event", "event", Nullable(Row(LABEL, LABEL)), absent=None),
    Field("categories", "categories", Nullable(List(LABEL)), absent=None),
    check=design_checks.check_sources,
)
_DESIGN_FIELDS = (
    Field("formula", "formula", TEXT),
    Field("sources", "sources", SOURCES),
    Field("fixed", "fixed", MATRIX),
    Field("groupings", "groups", List(GROUPING)),
    Field("dispersion_matrices", "auxiliary", Map(TEXT, MATRIX)),
    Field("volumes", "volumes", Map(TEXT, Array("float", 1, FINITE_NOT_NEGATIVE)), absent={}),
    Field("means", "means", Map(TEXT, NUMBER), absent={}),
)
SECOND_DESIGN = Record(
    "second_design",
    DesignSpec,
    *_DESIGN_FIELDS,
    Field("role", "role", Text(ROLES_OF_SECOND)),
    left_out={"context", "second"},
    check=design_checks.check_formula_design,
)
FORMULA_DESIGN = Record(
    "formula_design",
    DesignSpec,
    *_DESIGN_FIELDS,
    Field("second", "second", Nullable(SECOND_DESIGN), absent=None),
    left_out={"context", "role"},
    check=design_checks.check_formula_design,
)
ARRAY_DESIGN = Record(
    "array_design",
    ArraySpec,
    *_DESIGN_FIELDS,
    left_out={"context", "second", "role"},
    check=design_checks.check_array_design,
)
DESIGN = OneOf("design", lambda: [FORMULA_DESIGN, ARRAY_DESIGN])

# Families, and distributions of effects.

_FROM_ONE = Number(1, nan=False, infinite=False)
_ONE_TO_TWO = Number(1, 2, nan=False)
_FAMILY_FIELDS = (
    Field("link", "link", Named("link", families.LINKS)),
    Field("shape_estimated", "free", FLAG),
)
_ALPHA = Field("alpha", "alpha", FINITE_NOT_NEGATIVE)
_SCALE = Field("scale", "scale", FINITE_NOT_NEGATIVE)
_WITH_ALPHA = (
    "negative_binomial_1",
    "beta_binomial",
    "truncated_negative_binomial",
    "truncated_negative_binomial_1",
)
#: The further fields of a family, by its name.
_SHAPES = {
    "tweedie": [Field("power", "power", _ONE_TO_TWO)],
    "negative_binomial": [_ALPHA],
    "beta": [_SCALE],
    "truncated_poisson": [_SCALE],
    **{name: [_ALPHA, _SCALE] for name in _WITH_ALPHA},
    "student_t": [Field("df", "df", _FROM_ONE), _SCALE],
    "beta_prime": [Field("tail", "tail", _FROM_ONE), _SCALE],
}
_QUASI_FAMILIES = (
    Record("quasi_power", QuasiPower, *_FAMILY_FIELDS, Field("power", "power", _FROM_ONE)),
    Record("own_variance", OwnVariance, *_FAMILY_FIELDS, left_out={"function"}),  # It is code.
)
_ORDINAL = Record(
    "ordinal",
    Ordinal,
    Field("link", "link", Named("latent_link", LATENT_LINKS)),
    Field("shape_estimated", "free", FLAG),
    Field("scores", "scores", List(FINITE)),
    Field("cuts", "cuts", List(FINITE)),
    left_out={"scale", "weights"},
    check=estimate_checks.check_cuts,
)


def _family(name: str, cls: Any) -> Record:
    """Describe a registered family. One that `_SHAPES` lacks has its fields saved by name."""
    if cls is Ordinal:
        return _ORDINAL
    shared = {field.attribute for field in _FAMILY_FIELDS}
    own = [x.name for x in dataclasses.fields(cls) if x.init and x.name not in shared]
    shapes = _SHAPES.get(name, [Field(key, key, CONSTANT) for key in own])
    of_rows = {"weights"} if issubclass(cls, ByDensity) else set()
    return Record(
        name, cls, *_FAMILY_FIELDS, *(x for x in shapes if x.key not in of_rows), left_out=of_rows
    )


FAMILY = OneOf(
    "family",
    lambda: [*(_family(name, cls) for name, cls in families.FAMILIES.items()), *_QUASI_FAMILIES],
)
DISTRIBUTION = NameOrRecord(
    Named("distribution", families._EFFECTS),
    Record("multiplicative", families.Multiplicative, Field("power", "power", _ONE_TO_TWO)),
)

# What an HGLM found.

EXPERIENCE = Record(
    "experience",
    Evidence,
    Field("weight", "weight", Array("float", 1)),
    Field("mean", "experience", Array("float", 1)),
    Field("credibility", "z", Array("float", 1)),
)
POSTERIOR = Record(
    "posterior",
    Posterior,
    Field("means", "means", Array("float", 2, FINITE_OR_NAN)),
    Field("covariances", "covariances", Array("float", 3, FINITE_OR_NAN)),
    Field("standard_errors", "errors", Array("float", 2, NOT_NEGATIVE)),
)
WIDENING = Record(
    "widening",
    Widening,
    Field("effects", "effects", Array("float", 2, NOT_NEGATIVE)),
    Field("unseen_level", "unseen", Array("float", 2, FINITE)),
)
TERM = Record(
    "term",
    FittedTerm,
    Field("label", "label", TEXT),
    Field("levels", "levels", LABELS),
    Field("columns", "columns", TEXTS),
    Field("distribution", "distribution", DISTRIBUTION),
    Field("covariance", "covariance", Array("float", 2, FINITE_OR_NAN)),
    Field("on_boundary", "boundary", FLAG),
    Field("dispersion_given", "held", FLAG),
    Field("modes", "modes", Array("float", 2, FINITE_OR_NAN)),
    Field("standard_errors", "errors", Array("float", 2, NOT_NEGATIVE)),
    Field("experience", "evidence", Nullable(EXPERIENCE)),
    Field("structure", "kind", Named("structure", KINDS)),
    Field("rho", "rho", Nullable(FINITE_OR_NAN)),
    Field("level_variances", "variances", Nullable(Array("float", 1, NOT_NEGATIVE))),
    Field("posterior", "posterior", Nullable(POSTERIOR), absent=None),
    Field("range", "range", Nullable(NOT_NEGATIVE), absent=None),
    Field("coordinates", "coordinates", Nullable(TABLE), absent=None),
    Field("widening", "widening", Nullable(WIDENING), absent=None),
    check=estimate_checks.check_term,
)
PARAMETER = Record(
    "parameter",
    Parameter,
    Field("owner", "owner", TEXT),
    Field("kind", "kind", TEXT),
    Field("detail", "detail", TEXT),
    Field("estimate", "estimate", NUMBER),
    Field("standard_error", "error", Nullable(NOT_NEGATIVE)),
    Field("limits", "limits", Nullable(Row(FINITE, FINITE)), absent=None),
)
SAMPLING = Record(
    "sampling",
    Sampling,
    Field("covariance_noise", "noise", Array("float", 3)),
    Field("unweighted_covariance", "unweighted", Array("float", 2)),
    Field("adjusted_covariance", "adjusted", Nullable(Array("float", 2))),
)
LIKELIHOODS = Record(
    "likelihoods",
    Likelihoods,
    Field("conditional", "conditional", NUMBER),
    Field("h", "h", NUMBER),
    Field("marginal", "marginal", NUMBER),
    Field("restricted", "restricted", NUMBER),
)
INFORMATION = Record(
    "information",
    Hessian,
    Field("entries", "parts", List(Row(POSITIONS, POSITIONS, Array("float", 1)))),
    Field("bases", "bases", List(Row(Array("float", 2, FINITE), COUNT))),
    Field("further_errors", "moves", Nullable(Array("float", 2, FINITE)), absent=None),
    Field("slopes_in_cuts", "in_cuts", Nullable(Array("float", 2, FINITE)), absent=None),
    check=estimate_checks.check_information,
)
TOTALS = Record(
    "totals",
    Totals,
    Field("exposure", "exposure", NOT_NEGATIVE),
    Field("weight", "weight", NOT_NEGATIVE),
    Field("actual", "actual", NUMBER),
    Field("fitted", "fitted", NUMBER),
)
LOADING = Record(
    "loading",
    Loading,
    Field("cap", "cap", Nullable(Number(nan=False))),
    Field("n_capped", "n_capped", COUNT),
    Field("excess", "excess", FINITE_NOT_NEGATIVE),
    Field("rebalance", "rebalance", Nullable(FINITE_NOT_NEGATIVE)),
)
CHOICE = Record(
    "choice",
    Choice,
    Field("value", "value", TEXT),
    Field("reason", "reason", TEXT),
    Field("source", "source", Text(CHOICE_SOURCES)),
)
MOMENT_SHARES = Record(
    "moment_shares",
    MomentShares,
    Field("overall", "overall", FINITE_NOT_NEGATIVE),
    Field("calibration", "calibration", List(FINITE_NOT_NEGATIVE)),
)
_PLUG_IN = Choice("plug-in", "The model was saved by a release that took the variances as known.")
PLAN = Record(
    "plan",
    Plan,
    *(Field(name, name, CHOICE) for name in CHOICES if name != "intervals"),
    Field("intervals", "intervals", CHOICE, absent=_PLUG_IN),
    Field("moments", "moments", Nullable(MOMENT_SHARES)),
    Field("best_correction", "best_correction", Text(CHOICES["integration"])),
    check=estimate_checks.check_plan,
)
_ESTIMATE_FIELDS = (
    Field("family", "family", FAMILY),
    Field("plan", "plan", PLAN),
    Field("integration", "integration", TEXT),
    Field("n_rows", "nobs", COUNT),
    Field("coefficients", "beta", Array("float", 1, FINITE_OR_NAN)),
    Field("covariance", "covariance", Array("float", 2)),
    Field("separated", "separated", Array("bool", 1)),
    Field("scale", "scale", NOT_NEGATIVE),
    Field("scale_given", "scale_held", FLAG),
    Field("shape_on_boundary", "shape_on_bound", FLAG),
    Field("terms", "terms", List(TERM)),
    Field("dispersion_parameters", "parameters", List(PARAMETER)),
    Field("likelihoods", "likelihoods", LIKELIHOODS),
    Field("deviance", "deviance", NUMBER),
    Field("effective_df", "effective_df", NUMBER),
    Field("n_dispersion_parameters", "n_parameters", Row(COUNT, COUNT)),
    Field("converged", "converged", FLAG),
    Field("iterations", "iterations", COUNT),
    Field("information", "hessian", Nullable(INFORMATION)),
    Field("n_later_rows", "renewed", COUNT, absent=0),
    Field("pearson_scale", "pearson_scale", NUMBER, absent=math.nan),
    Field("likelihood_scale", "likelihood_scale", Nullable(NOT_NEGATIVE), absent=None),
    Field("totals", "totals", Nullable(TOTALS), absent=None),
    Field("loading", "loading", LOADING, absent=Loading()),
    Field("scale_on_boundary", "scale_on_bound", FLAG, absent=False),
    Field("restricted", "restricted", Nullable(Array("bool", 1)), absent=None),
    Field("warnings", "warnings", TEXTS, absent=()),
    Field("likelihood_error", "likelihood_error", Nullable(NOT_NEGATIVE), absent=None),
    Field("sampling", "sampling", Nullable(SAMPLING), absent=None),
    Field("penalty", "penalty", Nullable(Array("float", 1, FINITE_NOT_NEGATIVE)), absent=None),
    Field("aliases", "aliases", Nullable(Array("float", 2, FINITE)), absent=None),
    Field("scale_df", "scale_df", Number(low=1.0, nan=False), absent=math.inf),
    Field("selection", "selection", Nullable(Selection()), absent=None),
    Field("n_clusters", "n_clusters", COUNT, absent=0),
    Field("model_covariance", "assumed_covariance", Nullable(Array("float", 2)), absent=None),
    Field("joint_covariance", "joint_covariance", Nullable(Array("float", 2)), absent=None),
)
SECOND_ESTIMATES = Record(
    "second_estimates", Estimates, *_ESTIMATE_FIELDS, left_out={"working", "second"}
)
HGLM_ESTIMATES = Record(
    "hglm_estimates",
    Estimates,
    *_ESTIMATE_FIELDS,
    Field("second", "second", Nullable(SECOND_ESTIMATES), absent=None),
    left_out={"working"},
)

# What a credibility model found.

PREMIUMS = Record(
    "premiums",
    Premiums,
    Field("title", "model", TEXT),
    Field("multiplicative", "multiplicative", FLAG),
    Field("coefficients", "beta", Array("float", 1, FINITE_OR_NAN)),
    Field("effects", "effects", Map(TEXT, Array("float", 2, FINITE_OR_NAN))),
    Field("tables", "tables", Map(TEXT, TABLE)),
    Field("collective", "collective", CONSTANT),
    Field("within", "within", CONSTANT),
    Field("between", "between", CONSTANT),
    Field("n_rows", "nobs", COUNT),
    Field("converged", "converged", FLAG),
    Field("facts", "facts", Map(TEXT, LABEL)),
    Field("credibility_matrices", "matrices", Nullable(TABLE)),
    Field("aliases", "aliases", Nullable(Array("float", 2, FINITE)), absent=None),
)
POSTERIOR = Record(
    "posterior",
    Entropic,
    Field("family", "family", FAMILY),
    Field("coefficients", "beta", Array("float", 1, FINITE_OR_NAN)),
    Field("monte_carlo_errors", "errors", Array("float", 1, NOT_NEGATIVE)),
    Field("glm_coefficients", "plain", Array("float", 1)),
    Field("scale", "scale", NOT_NEGATIVE),
    Field("draws", "draws", TABLE),
    Field("classes", "classes", Nullable(TABLE)),
    Field("n_classes", "nobs", COUNT),
    Field("sampler", "sampler", TEXT),
    Field("effective_draws", "effective", FINITE_NOT_NEGATIVE),
    Field("pareto_k", "pareto_k", NUMBER),
    Field("fault", "fault", TEXT),
)

# A tariff.

KEY = Record(
    "key",
    Key,
    Field("expression", "expression", EXPRESSION),
    Field("beyond", "beyond", Nullable(Text(BEYOND))),
)
COVARIATE = Record(
    "covariate",
    Covariate,
    Field("factor", "factor", FACTOR),
    Field("reduced", "reduced", FLAG),
    Field("column", "place", COUNT),
)
RATING_TABLE = Record(
    "rating_table",
    RatingTable,
    Field("name", "name", TEXT),
    Field("keys", "keys", List(KEY, most=2 * MOST_ORDER)),
    Field("cells", "cells", TABLE),
    Field("multiplicative", "multiplicative", FLAG),
    Field("covariates", "covariates", List(COVARIATE)),
    Field("unseen", "unseen", NUMBER),
    Field("error_root", "error_root", Nullable(Array("float", 2))),
    Field("role", "role", Text(ROLES)),
    Field("typical", "typical", FINITE_OR_NAN),
    Field("error_forms", "error_forms", Nullable(Array("float", 3, FINITE)), absent=None),
    Field("clipped", "is_clipped", FLAG, absent=False),
    check=tariff_checks.check_table,
)
PREMIUM_LIMITS = Record(
    "premium_limits",
    Limits,
    Field("minimum", "minimum", Number(nan=False)),
    Field("maximum", "maximum", Number(nan=False)),
    check=tariff_checks.check_limits,
)
PERIL = Record(
    "peril",
    Peril,
    Field("name", "name", TEXT),
    Field("base", "base", FINITE),
    Field("tables", "tables", List(RATING_TABLE)),
    Field("multiplicative", "multiplicative", FLAG),
    Field("loadings", "loadings", Map(TEXT, FINITE)),
    Field("exposure", "exposure", Nullable(TEXT)),
    Field("response", "response", Nullable(EXPRESSION)),
    Field("charged_on_exposure", "on_exposure", FLAG, absent=False),
    Field("condition", "condition", Nullable(EXPRESSION), absent=None),
    Field("limits", "limits", PREMIUM_LIMITS, absent=Limits()),
    Field("named", "is_named", FLAG, absent=False),
    check=tariff_checks.check_peril,
)
TARIFF = Record(
    "tariff",
    Contents,
    Field("perils", "perils", List(PERIL)),
    Field("changes", "changes", TEXTS),
    Field("notes", "notes", TEXTS),
    Field("example", "example", Map(TEXT, LABEL)),
    Field("limits", "limits", PREMIUM_LIMITS, absent=Limits()),
    left_out={"context"},
    check=tariff_checks.check_tariff,
)


class ResultKind(NamedTuple):
    """A class of results, the record of its estimates, and their check against the design."""

    cls: Any
    estimates: Record
    check: Any


RESULTS = {
    "hglm": ResultKind(HGLMResults, HGLM_ESTIMATES, estimate_checks.check_unordered),
    "ordinal": ResultKind(OrdinalResults, HGLM_ESTIMATES, estimate_checks.check_ordinal),
    "credibility": ResultKind(
        credibility.CredibilityResults, PREMIUMS, estimate_checks.check_premiums
    ),
    "exact_credibility": ResultKind(
        credibility.ExactResults, PREMIUMS, estimate_checks.check_exact
    ),
    "regression_credibility": ResultKind(
        credibility.RegressionResults, PREMIUMS, estimate_checks.check_regression
    ),
    "entropic_credibility": ResultKind(
        credibility.EntropicResults, POSTERIOR, estimate_checks.check_posterior
    ),
}
#: The user's constants, and the names of the functions that `load` must be given again.
CONSTANTS = Map(TEXT, CONSTANT)
OWN_NAMES = TEXTS
