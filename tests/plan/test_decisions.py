"""Each threshold from both of its sides. The figures are those that docs/default.md promises."""

from dataclasses import replace

import pytest
from pytest import approx

from hglm.families import make_family
from hglm.plan import read_request
from hglm.plan.decide import decide, patience, pilot_options
from hglm.plan.evidence import Evidence, TailEvidence, TermEvidence
from hglm.plan.record import CHOICES
from hglm.solver.moments.checks import Agreement, ScaleCheck

THICK = TermEvidence("g", n_levels=1000, thinness=0.01, information=100.0)
THIN = replace(THICK, thinness=1.0)
CONJUGATE = replace(THIN, conjugate=True, skewed=True, biased=False)


def tail(errors=0.0, excess=1.0, masking=0.0, agreement=(0.0, 0.0), shrinkage=0.5, sharing=0.5):
    residuals = ScaleCheck(excess, excess, excess, errors, masking)
    return TailEvidence(residuals, (Agreement(*agreement),), (shrinkage,), (sharing,))


HEAVY = tail(errors=50.0, excess=3.0)


def plan_of(family="gamma", options=None, **changes):
    own = make_family(family, None, None)
    usual = {"n_rows": 100_000, "n_columns": 10, "tail": tail(), "terms": (THICK,)}
    usual |= {"scale_held": not own.has_scale, "linear": own.quadratic}
    usual["scale_depends_on_shape"] = own.has_scale and own.exponential and not own.normal
    return decide(read_request(**options or {}), Evidence(own, **usual | changes))


def values(plan):
    return {name: getattr(plan, name).value for name in CHOICES}


@pytest.mark.parametrize(
    ("name", "low", "high", "of"),
    [
        ("residual errors", 3, 9, lambda x: tail(errors=x, excess=2)),
        ("residual excess", 0.05, 0.15, lambda x: tail(errors=50, excess=1 + x)),
        ("masking", 0.02, 0.05, lambda x: tail(masking=x, agreement=(50, 1))),
        ("disagreement errors", 3, 6, lambda x: tail(masking=1, agreement=(x, 1))),
        ("disagreement", 0.15, 0.35, lambda x: tail(masking=1, agreement=(50, x))),
    ],
)
def test_the_share_of_moments_rises_evenly_between_two_limits(name, low, high, of):
    points = 0.99 * low, 1.01 * low, (low * high) ** 0.5, 0.99 * high, 1.01 * high
    plans = [plan_of(tail=of(x)) for x in points]
    assert [x.scale.value for x in plans] == ["likelihood", *["blend"] * 3, "pearson"]
    assert plans[0].moments is None
    assert [x.moments.overall for x in plans[1:]] == approx([0.01, 0.5, 0.99, 1], abs=0.007)


@pytest.mark.parametrize(
    ("name", "low", "high"), [("shrinkage", 0.05, 0.2), ("sharing", 0.01, 0.03)]
)
def test_a_terms_share_of_calibration_rises_evenly_too(name, low, high):
    points = 0.99 * low, (low * high) ** 0.5, 1.01 * high
    plans = [plan_of(tail=tail(50, 3, **{name: x})) for x in points]
    assert [x.moments.calibration[0] for x in plans] == approx([0, 0.5, 1])


@pytest.mark.parametrize(("skewed", "limit"), [(False, 0.3), (True, 0.15)])
def test_thin_levels_are_corrected(skewed, limit):
    terms = [replace(THICK, skewed=skewed, thinness=x * limit) for x in (0.99, 1.01)]
    thick, thin = (plan_of("poisson", terms=(term,)).integration for term in terms)
    assert (thick.value, thin.value) == ("laplace", "levels")
    assert "'g'" in thin.reason


@pytest.mark.parametrize(("information", "expected"), [(1.9, "closed_form"), (2.1, "nested")])
def test_nesting_matters_once_the_levels_inform_their_variance(information, expected):
    terms = (replace(CONJUGATE, information=information),) * 2
    plan = plan_of("poisson", terms=terms, nested=(0, 1), correction="closed_form")
    assert plan.integration.value == expected


@pytest.mark.parametrize(("coupling", "expected"), [(0.0049, "credibility"), (0.0051, "posterior")])
def test_coupled_conjugate_terms_are_averaged_together(coupling, expected):
    assert plan_of(terms=(CONJUGATE,) * 2, coupling=coupling).prediction.value == expected


@pytest.mark.parametrize(
    ("family", "n_rows", "n_levels", "n_columns", "expected"),
    [
        ("poisson", 100_000, 50, 10, "satterthwaite"),
        ("poisson", 100_000, 51, 10, "normal"),
        ("gaussian", 100_000, 500, 10, "satterthwaite"),
        ("gaussian", 100_000, 501, 10, "normal"),
        ("gaussian", 5_000, 501, 301, "satterthwaite"),
        ("gaussian", 5_001, 501, 10, "normal"),
        ("gaussian", 5_001, 10, 300, "satterthwaite"),
        ("gaussian", 5_001, 10, 301, "normal"),
    ],
)
def test_few_levels_give_degrees_of_freedom(family, n_rows, n_levels, n_columns, expected):
    terms = THICK, replace(THICK, n_levels=n_levels)
    assert plan_of(family, n_rows=n_rows, n_columns=n_columns, terms=terms).ddf.value == expected


@pytest.mark.parametrize(
    ("changes", "expected", "words"),
    [
        ({"terms": (THIN, THICK)}, "propagation", "too thin"),
        ({"terms": (THIN, CONJUGATE)}, "levels", "too thin"),
        ({"terms": (replace(THIN, scalar=False),)}, "propagation", "too thin"),
        ({"terms": (THIN, THICK), "in_memory": False}, "laplace", "in memory"),
        ({"terms": (THIN, THIN), "in_memory": False, "nested": (0, 1)}, "nested", "too thin"),
        ({"terms": (THIN,), "converged": False}, "laplace", "no correction was tried"),
        ({"terms": (THIN,), "failed": frozenset({"integration"})}, "laplace", "did not converge"),
        ({"terms": (replace(THIN, scalar=False), CONJUGATE)}, "laplace", "beside them are normal"),
        (
            {"terms": (replace(THIN, scalar=False),), "has_second_predictor": True},
            "laplace",
            "second predictor",
        ),
    ],
)
def test_the_correction_suits_the_model_and_gives_its_true_reason(changes, expected, words):
    integration = plan_of("poisson", **changes).integration
    assert integration.value == expected
    assert words in integration.reason


@pytest.mark.parametrize(("errors", "expected"), [(8.9, "levels"), (9.1, "laplace")])
def test_thin_levels_are_corrected_while_the_likelihood_has_a_share(errors, expected):
    assert plan_of(terms=(THIN,), tail=tail(errors, 3)).integration.value == expected


@pytest.mark.parametrize(
    ("option", "value", "expected"),
    [
        ("integration", "corrected", "levels"),
        ("cov_type", "conditional", "conditional"),
        ("ddf", "kenward-roger", "kenward-roger"),
        ("intervals", "plug-in", "plug-in"),
    ],
)
@pytest.mark.parametrize("own_tail", [tail(), HEAVY])
def test_an_option_changes_only_its_own_choice(option, value, expected, own_tail):
    evidence = {"tail": own_tail, "terms": (replace(THIN, n_levels=20),)}
    default = values(plan_of(**evidence))
    # Intervals have no option of their own. They follow cov_type=, as criteria follow scale=.
    own = {option: expected}
    assert values(plan_of(options={option: value}, **evidence)) == default | own


@pytest.mark.parametrize("method", ["HL11", "ML"])
@pytest.mark.parametrize("terms", [(), (THICK,)])
def test_errors_are_marginal_unless_the_mean_is_orthogonal_to_the_other_parameters(method, terms):
    def cov_type(family):
        return plan_of(family, {"method": method}, terms=terms, n_columns=1000).cov_type.value

    others = "beta", "beta_binomial", "beta_prime", "student_t", "negative_binomial_1"
    assert set(map(cov_type, [*others, "truncated_negative_binomial"])) == {"marginal"}
    assert set(map(cov_type, ["gaussian", "gamma", "negative_binomial"])) == {"conditional"}


@pytest.mark.parametrize(
    ("options", "integration", "prediction"),
    [
        ({"method": "ML"}, "laplace", "modes"),
        ({"method": "HL01"}, "laplace", "modes"),
        ({"method": "EQL"}, "laplace", "modes"),
        ({"integration": "laplace"}, "laplace", "modes"),
        ({"integration": "quadrature"}, "quadrature", "posterior"),
        ({"method": "ML", "integration": "corrected"}, "levels", "posterior"),
    ],
)
def test_a_named_estimator_ignores_the_evidence(options, integration, prediction):
    plan = plan_of(options=options, tail=HEAVY, terms=(replace(THIN, n_levels=5),))
    assert (plan.scale.value, plan.ddf.value, plan.moments) == ("likelihood", "normal", None)
    assert (plan.integration.value, plan.prediction.value) == (integration, prediction)
    assert "named estimator" in plan.scale.reason


def test_reml_is_the_default_and_an_option_overrules_a_preset():
    assert plan_of(options={"method": "REML"}, tail=HEAVY) == plan_of(tail=HEAVY)
    assert plan_of(options={"method": "ML", "scale": "pearson"}).moments.overall == 1


@pytest.mark.parametrize(
    ("family", "options", "changes", "scale", "criteria"),
    [
        ("gamma", {}, {}, "likelihood", "likelihood"),
        ("gamma", {}, {"tail": HEAVY}, "pearson", "none"),
        ("gamma", {"scale": "pearson"}, {}, "pearson", "quasi-likelihood"),
        ("gamma", {"scale": "pearson"}, {"has_scale_formula": True}, "pearson", "none"),
        ("gamma", {}, {"tail": HEAVY, "has_moment_equations": False}, "likelihood", "likelihood"),
        ("gamma", {}, {"tail": HEAVY, "scale_held": True}, "fixed", "likelihood"),
        ("gaussian", {}, {"tail": HEAVY}, "likelihood", "likelihood"),
        ("beta_prime", {}, {"tail": HEAVY}, "likelihood", "likelihood"),
        ("poisson", {}, {"tail": HEAVY}, "fixed", "likelihood"),
        ("quasipoisson", {}, {}, "pearson", "quasi-likelihood"),
    ],
)
def test_criteria_exist_only_on_a_basis_that_rival_models_share(
    family, options, changes, scale, criteria
):
    plan = plan_of(family, options, **changes)
    assert (plan.scale.value, plan.criteria.value) == (scale, criteria)


@pytest.mark.parametrize(
    ("asked", "n_terms", "expected"),
    [
        ("auto", 1, "closed_form"),
        ("corrected", 1, "closed_form"),
        ("laplace", 2, "laplace"),
        ("quadrature", 1, "quadrature"),
        ("quadrature", 2, "closed_form"),
    ],
)
def test_the_pilot_takes_no_costly_correction(asked, n_terms, expected):
    family = make_family("poisson", None, None)
    assert pilot_options(read_request(integration=asked), family, n_terms).integration == expected


def test_the_solver_is_the_one_that_was_used():
    assert patience(read_request()) == (3, 0.5)
    assert plan_of(iterative=True).solver.value == "iterative"
    passed_over = plan_of(options={"solver": "iterative"}).solver
    assert (passed_over.value, passed_over.source) == ("cholesky", "default")
