"""The sweep tells a wrong number, a crash and a refusal apart, and misses none."""

import pytest

import hglm
from hglm.errors import ModelError

from .draw import build
from .examine import examine
from .trial import CRASHED, METHOD_REFUSED, REFUSED, WRONG, WRONGLY_REFUSED


def kinds_found(features, invariant="balance_is_predicted_over_actual"):
    return [finding.kind for finding in examine(build(0, "poisson", features), [invariant])]


def test_a_wrong_number_is_found(monkeypatch):
    assert kinds_found([]) == []
    monkeypatch.setattr(hglm.HGLMResults, "balance", 1.1)
    assert kinds_found([]) == [WRONG]


@pytest.mark.parametrize(
    ("error", "kind"),
    [(KeyError("g"), CRASHED), (ModelError("It has no prediction intervals."), WRONGLY_REFUSED)],
)
def test_an_error_is_a_failure_outside_its_limit(monkeypatch, error, kind):
    def fail(fit):
        raise error

    monkeypatch.setattr(hglm.HGLMResults, "balance", property(fail))
    assert kinds_found([]) == [kind]


def test_a_known_limit_is_only_tallied():
    assert kinds_found(["scale_formula"]) == [REFUSED]
    assert kinds_found(["cap"], "prediction_intervals_hold_most_responses") == [METHOD_REFUSED]
