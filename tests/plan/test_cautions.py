"""Each warning from both sides of its conditions, and the measurements that they read."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx
from simulate import options, portfolio

import hglm
from hglm.families import make_family
from hglm.plan import Choice, cautions, read_request, run
from hglm.plan.decide import decide, misfit
from hglm.plan.evidence import Evidence, ModelFacts, TailEvidence, TermEvidence, gather
from hglm.solver import Options
from hglm.solver.moments.checks import Agreement, ScaleCheck
from hglm.solver.stages import fit_by_likelihood

THIN = TermEvidence("g", 900, thinness=1.0, information=100.0)
SLOPES = replace(THIN, label="h", scalar=False)
GAMMA = replace(THIN, conjugate=True, skewed=True, biased=False)
HEAVY = TailEvidence(ScaleCheck(3.0, 3.0, 3.0, 50.0, 0.0))
SOLUTION = SimpleNamespace(converged=True, restricted=-5.0, likelihood_scale=0.5, pearson_scale=1.5)


@pytest.fixture
def said(monkeypatch):
    found = []
    monkeypatch.setattr(cautions, "warn", lambda message, category: found.append(message))
    return found


def decided(family, asked=None, **changes):
    own = make_family(family, None, None)
    usual = {"n_rows": 9_000, "n_columns": 3, "tail": TailEvidence(ScaleCheck())}
    usual |= {"scale_held": not own.has_scale, "scale_depends_on_shape": own.has_scale}
    request, evidence = read_request(**asked or {}), Evidence(own, **usual | changes)
    return request, decide(request, evidence), evidence


def check(said, words):
    assert [words in message for message in said] == ([True] if words else []), said


NESTED = {
    "terms": (GAMMA, replace(GAMMA, label="h")),
    "nested": (0, 1),
    "correction": "closed_form",
}


@pytest.mark.parametrize(
    ("asked", "changes", "words"),
    [
        ({}, {"terms": (THIN,)}, None),
        ({"method": "ML"}, {"terms": (THIN,)}, "downwards. A named method keeps"),
        ({"method": "ML"}, {"terms": (THIN,)}, "give integration='corrected'"),
        ({"method": "EQL"}, {"terms": (THIN,)}, "use the default method"),
        ({"method": "ML"}, {"terms": (replace(THIN, held=True),)}, None),
        ({"integration": "quadrature"}, {"terms": (THIN,)}, None),
        ({}, {"terms": (THIN,), "converged": False}, "downwards. The first fit did not converge"),
        ({}, {"terms": (THIN, SLOPES)}, None),
        ({}, {"terms": (THIN, SLOPES), "has_second_predictor": True}, "of 'h' say little"),
        ({}, {"terms": (THIN, SLOPES), "has_second_predictor": True}, "beside a second predictor"),
        ({}, NESTED, None),
        ({"method": "ML"}, NESTED, "of 'g' and 'h' by a tenth or more. A named method"),
        ({"method": "ML"}, NESTED | {"terms": (replace(GAMMA, held=True),) * 2}, None),
        ({"integration": "laplace"}, NESTED, None),
        (
            {"integration": "corrected"},
            NESTED | {"has_second_predictor": True},
            "held at their modes",
        ),
    ],
)
def test_thin_levels(said, asked, changes, words):
    cautions.warn_of_integration(*decided("poisson", asked, **changes)[1:])
    check(said, words)


@pytest.mark.parametrize(
    ("asked", "changes", "restricted", "warned"),
    [
        ({"cov_type": "marginal"}, {}, -5.0, False),
        ({"cov_type": "marginal"}, {"tail": HEAVY}, -5.0, True),
        ({"cov_type": "marginal"}, {"failed": frozenset(["cov_type"])}, -5.0, True),
        ({}, {}, -5.0, False),
        ({}, {}, np.nan, True),
        ({}, {"tail": HEAVY}, np.nan, False),
    ],
)
def test_a_covariance_that_is_not_marginal(said, asked, changes, restricted, warned):
    request, plan, _ = decided("gamma", asked, **changes)
    cautions.warn_of_covariance(request, plan, SimpleNamespace(restricted=restricted))
    check(said, warned and "no marginal covariance")


@pytest.mark.parametrize(
    ("family", "asked", "changes", "share", "words"),
    [
        ("quasibinomial", {}, {"terms": (THIN,)}, 0.51, "51% of the proportions"),
        ("quasibinomial", {}, {"terms": (THIN,)}, 0.5, None),
        ("quasibinomial", {}, {"terms": (THIN,), "scale_held": True}, 0.9, None),
        ("quasibinomial", {}, {}, 0.9, None),
        ("quasibinomial", {"method": "ML"}, {}, 0.9, "90% of the responses"),
        ("quasipoisson", {}, {"terms": (THIN,)}, 0.9, None),
    ],
)
def test_responses_on_the_edge(said, family, asked, changes, share, words):
    cautions.warn_of_edge(*decided(family, asked, **changes)[1:], ModelFacts(share_on_edge=share))
    check(said, words)


@pytest.mark.parametrize(
    ("family", "asked", "changes", "converged", "words"),
    [
        ("gamma", {}, {}, True, "likelihood's scale is 0.5, and Pearson's is 1.5"),
        ("gamma", {}, {"tail": TailEvidence(ScaleCheck())}, True, None),
        ("gamma", {}, {"scale_depends_on_shape": False}, True, None),
        ("gamma", {"scale": "likelihood"}, {}, True, None),
        ("quasipoisson", {}, {}, True, None),
        ("quasipoisson", {"method": "ML"}, {}, True, "This method keeps its estimates"),
        ("gamma", {"method": "ML"}, {}, False, None),
        ("gamma", {}, {"has_moment_equations": False}, True, "even with this model"),
        ("gamma", {}, {"has_moment_equations": False}, False, None),
    ],
)
def test_a_heavy_tail(said, family, asked, changes, converged, words):
    _, plan, evidence = decided(family, asked, **{"tail": HEAVY} | changes)
    cautions.warn_of_tail(
        plan, evidence, SimpleNamespace(**vars(SOLUTION) | {"converged": converged})
    )
    check(said, words)


@pytest.mark.parametrize(
    ("errors", "words"), [(50.0, "residuals show 3 times"), (4.0, "do not bear")]
)
def test_the_reason_names_the_clearer_sign_of_a_tail(errors, words):
    tail = TailEvidence(ScaleCheck(1.0, 3.0, 3.0, errors, 1.0), (Agreement(5.0, 1.0),))
    assert words in decided("gamma", tail=tail)[1].scale.reason
    assert misfit(replace(tail, residuals=ScaleCheck(masking=1.0), agreements=())) == 0


def evidence_of(formula, rows, held=None, **settings):
    problem = hglm.HGLM.from_formula(formula, rows, **settings)._problem(held or {})
    with np.errstate(all="ignore"):
        pilot = fit_by_likelihood(problem, Options())
        return gather(problem, ModelFacts(tuple("gh")[: len(problem.priors)]), pilot, Options())


ROWS = portfolio("gamma", n=60, levels=(6, 3))


def test_a_linear_model_has_no_thinness_and_no_calibration():
    found = evidence_of("y ~ x + (1 | g)", ROWS)
    (term,) = found.terms
    assert (term.thinness, term.information, term.biased, found.linear) == (0, 0, False, True)
    assert (found.tail.sharings, found.has_scale_formula, found.scale_held) == ((), False, False)
    assert np.isnan(found.coupling)


@pytest.mark.parametrize(
    ("random", "link", "variance", "biased"),
    [
        ("normal", "log", 0.3, True),
        ("normal", "log", 0.0, False),
        ("normal", "sqrt", 0.03, False),
        ("gamma", "log", 0.0, True),
    ],
)
def test_laplaces_error_counts_unless_normal_effects_vanish_or_have_units(
    random, link, variance, biased
):
    found = evidence_of(
        "y ~ (1 | g)", ROWS, {"g": variance}, family="gamma", random=random, link=link
    )
    assert found.terms[0].biased == biased


def test_one_conjugate_term_has_no_coupling_and_a_second_predictor_no_moments():
    assert evidence_of("y ~ (1 | g)", ROWS, family="gamma").coupling == 0
    found = evidence_of("y ~ 1", ROWS, family="gamma", dispersion="~ (1 | g)")
    assert (found.has_second_predictor, found.has_moment_equations, found.scale_held) == (
        True,
        False,
        False,
    )


def test_a_hurdles_tail_is_that_of_its_amounts():
    rows = ROWS.assign(y=ROWS["y"] * (ROWS.index % 3 > 0))
    found = evidence_of("y ~ x", rows, **options("gamma"), hurdle="~ 1")
    alone = evidence_of("y ~ x", rows[rows["y"] > 0], **options("gamma"))
    assert vars(found.tail.residuals) == approx(vars(alone.tail.residuals))
    assert found.has_moment_equations


@pytest.mark.parametrize("source", ["default", "user"])
@pytest.mark.parametrize("converged", [None, False, True])
def test_only_the_defaults_own_correction_may_fail_quietly(monkeypatch, source, converged):
    found = (
        None if converged is None else SimpleNamespace(optimum=SimpleNamespace(converged=converged))
    )
    monkeypatch.setattr(run, "corrected", lambda *_: found)
    plan = SimpleNamespace(integration=Choice("levels", "", source))
    if source == "user" and found is None:
        with pytest.raises(hglm.errors.ModelError, match="cannot be computed"):
            run._corrected(object(), plan, Options())
    else:
        assert run._corrected(object(), plan, Options()) is (
            found if converged or source == "user" else None
        )


def test_a_failed_correction_leaves_laplaces_fit_and_says_so(monkeypatch):
    rows = portfolio("binomial", n=80, levels=(30, 1), spread=1.5).assign(
        y=lambda d: d["y"].round()
    )
    monkeypatch.setattr(run, "corrected", lambda *_: None)
    with pytest.warns(hglm.errors.ApproximationWarning, match="correction did not converge"):
        fit = hglm.fit("y ~ (1 | g)", rows, family="binomial", random="normal")
    assert fit.plan.loc["integration", "choice"] == "laplace"
