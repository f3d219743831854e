"""Sweeps that pass messages give the fit of those that factorise, or give way to them."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.special import expit

import hglm
from hglm.linalg.messages import Messages
from hglm.plan import read_request, thresholds
from hglm.plan.decide import patience
from hglm.solver.corrections.propagation import Propagation, _Run
from hglm.solver.problem import MessageLimits
from hglm.solver.search import strategy

CROSSED = "y ~ x + (1 | a) + (1 | b)"


def thin_rows(n=600):
    rng = np.random.default_rng(11)
    a, b, x = rng.permutation(n) // 3, np.arange(n) // 6, rng.normal(size=n)
    eta = 0.3 * x - 1 + rng.normal(0, 1.4, n)[a] + rng.normal(size=n)[b]
    return pd.DataFrame({"y": rng.binomial(1, expit(eta)), "x": x, "a": a, "b": b})


ROWS = thin_rows()


def fitted(monkeypatch, limits, formula=CROSSED, **options):
    """Fit under some limits; give the fit, and how many sweeps believed and factorised."""
    calls = []
    for name in ("believed", "factorised"):

        def counted(*arguments, name=name, method=getattr(Propagation, name)):  # noqa: B008
            calls.append(name)
            return method(*arguments)

        monkeypatch.setattr(Propagation, name, counted)
    monkeypatch.setattr(thresholds, "MESSAGES", limits)
    fit = hglm.fit(formula, ROWS, family="binomial", random="normal", **options)
    return fit, calls.count("believed"), calls.count("factorised")


@pytest.fixture(scope="module")
def exact():
    with pytest.MonkeyPatch.context() as monkeypatch:
        fit, believed, _ = fitted(monkeypatch, MessageLimits(0, 1), solver="cholesky")
    assert not believed
    return fit


def test_messages_give_the_same_fit_with_two_factorisations(monkeypatch, exact):
    fit, believed, factorised = fitted(monkeypatch, thresholds.MESSAGES._replace(least_work=0))
    assert believed
    assert factorised == 2
    assert fit.converged
    assert fit.lambdas.to_numpy() == approx(exact.lambdas.to_numpy(), rel=0.01)
    assert fit.params.to_numpy() == approx(exact.params.to_numpy(), rel=0.003)
    assert fit.bse.to_numpy() == approx(exact.bse.to_numpy(), rel=0.005)
    assert fit.llf == approx(exact.llf, abs=0.01)
    assert fit.predict(ROWS).to_numpy() == approx(exact.predict(ROWS).to_numpy(), rel=0.01)


@pytest.mark.parametrize("fault", ["inaccurate", "unsettled"])
def test_messages_that_fail_give_way_to_factorisations(monkeypatch, exact, fault):
    if fault == "unsettled":
        monkeypatch.setattr(Messages, "solve", lambda *_: None)
    fit, believed, factorised = fitted(monkeypatch, MessageLimits(0, 1e-9))
    assert believed
    assert factorised > 20
    assert fit.plan.loc["integration", "choice"] == "propagation"
    assert fit.lambdas.to_numpy() == approx(exact.lambdas.to_numpy(), rel=0.01)


def test_no_messages_are_passed_where_factorising_is_cheap_or_levels_have_slopes(monkeypatch):
    assert not fitted(monkeypatch, thresholds.MESSAGES)[1]
    slopes = "y ~ x + (1 + x | b)"
    assert not fitted(monkeypatch, MessageLimits(0, 1), slopes, integration="corrected")[1]


def test_the_error_of_messages_is_the_share_by_which_they_would_move_lambda():
    believed, true = np.array([0.3, 0.2, 0.1, 0.5]), np.array([0.25, 0.1, 0.15, 0.55])
    owner = SimpleNamespace(h=SimpleNamespace(spans=[slice(0, 3), slice(3, 4)]))
    run = SimpleNamespace(_owner=owner, _curvature=np.array([2, 2, 2, 1.5]))

    def sweep(exactly):
        run._normal = SimpleNamespace(on_prior=true if exactly else believed)
        return 0.0

    run._sweep = sweep
    sweep(exactly=False)
    assert _Run._finish_exactly(run)
    assert owner.message_error == approx(2 * 0.1 / (0.5**2 + 0.8**2 + 0.7**2))


def test_full_steps_are_taken_until_a_sweep_gains_less_than_a_digit():
    taken = []
    misses = iter([100, 9, 1, 0.05, 0.001])
    run = SimpleNamespace(
        _sweep=misses.__next__, _all_factors=[SimpleNamespace(update=taken.append)]
    )
    assert _Run._settle(run, 0.01, 1.0)
    assert taken == [1, 1, 0.85, 0.85]


@pytest.mark.parametrize(
    ("options", "seconds"),
    [
        ({}, 0.05),
        ({"method": "ML", "integration": "corrected"}, 0.05),
        ({"method": "ML"}, 0.5),
        ({"integration": "laplace"}, 0.5),
        ({"solver": "cholesky"}, np.inf),
    ],
)
def test_the_choice_of_solver_counts_the_sweeps_of_a_correction(options, seconds):
    assert patience(read_request(**options), can_propagate=True).seconds == seconds


@pytest.mark.parametrize(
    ("family", "random", "expected"),
    [("poisson", "normal", True), ("poisson", "gamma", False), ("gaussian", "normal", False)],
)
def test_which_models_may_propagate(monkeypatch, family, random, expected):
    seen = []
    monkeypatch.setattr(
        "hglm.plan.run.patience", lambda request, can: seen.append(can) or patience(request)
    )
    hglm.fit("y ~ (1 | b)", ROWS[:60], family=family, random=random, method="ML")
    assert seen == [expected]


@pytest.mark.filterwarnings("ignore::hglm.errors.ApproximationWarning")
@pytest.mark.parametrize(("least_unmeasured", "confirmed"), [(0.02, False), (1.0, True)])
def test_a_gradient_whose_error_was_measured_needs_no_confirming(
    monkeypatch, least_unmeasured, confirmed
):
    calls = []
    monkeypatch.setattr("hglm.solver.methods.hl11._LEAST_UNMEASURED", least_unmeasured)
    monkeypatch.setattr(strategy, "confirm", lambda _, best, __: calls.append(best) or best)
    rng = np.random.default_rng(4)
    group = rng.integers(12, size=40)
    rows = {"g": group, "z": rng.normal(size=12)[group]}
    rows["y"] = rng.poisson(np.exp(0.5 * rows["z"] + rng.normal(0, 1.5, 12)[group]))
    hglm.fit("y ~ z + (1 | g)", rows, family="poisson", random="normal", integration="laplace")
    assert bool(calls) == confirmed
