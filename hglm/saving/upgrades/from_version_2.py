"""Version 2 kept a fit's choices in separate fields. Version 3 has them in one plan."""

from typing import Any

_NO_REASON = "The release that saved this model did not record its reason."
# By the start of the words that the summary has for it.
_INTEGRATIONS = {
    "exact": "exact",
    "Laplace": "laplace",
    "quadrature, nested": "nested",
    "corrected by nested": "nested",
    "quadrature": "levels",
    "corrected by level": "levels",
    "expectation propagation": "propagation",
}


def from_version_2(model: Any) -> Any:
    """Give the model in version 3."""
    if model["kind"] != "hglm":
        return model
    design = _with_named_smooths(model["design"])
    return model | {"design": design, "estimates": _with_plan(model["estimates"])}


def _with_named_smooths(design: dict[str, Any]) -> dict[str, Any]:
    """Say what kind each penalised term is, now that there are several."""
    fixed = design["fixed"]
    smooths = [{"is": "smooth", **smooth} for smooth in fixed.get("smooths", ())]
    return design | {"fixed": fixed | {"smooths": smooths}}


def _with_plan(old: dict[str, Any]) -> dict[str, Any]:
    new = dict(old)
    by_moments = old.get("likelihood_scale") is not None
    integration = _integration(old, new.pop("corrected", False))
    has_posterior = any(term.get("posterior") for term in old["terms"])
    means = "posterior" if has_posterior else "credibility"
    values = {
        "method": new.pop("method"),
        "scale": "pearson" if by_moments else "fixed" if old["scale_given"] else "likelihood",
        "integration": integration,
        "cov_type": new.pop("covariance_type", "conditional"),
        "ddf": new.pop("ddf", "normal"),
        "prediction": means if new.pop("predicts_means", False) else "modes",
        "criteria": "quasi-likelihood" if by_moments else "likelihood",
        "solver": "cholesky" if old.get("likelihood_error") is None else "iterative",
    }
    plan: dict[str, Any] = {
        name: {"value": value, "reason": _NO_REASON, "source": "default"}
        for name, value in values.items()
    }
    plan["moments"] = {"overall": 1.0, "calibration": []} if by_moments else None
    plan["best_correction"] = integration
    if old.get("second"):
        new["second"] = _with_plan(old["second"])
    return new | {"plan": plan}


def _integration(old: dict[str, Any], corrected: bool) -> str:
    words = old["integration"]
    if words == "exact" and old["terms"] and old["family"]["is"] != "gaussian":
        return "closed_form"
    if words.startswith("quadrature") and not corrected:
        return "quadrature"
    named = (name for start, name in _INTEGRATIONS.items() if words.startswith(start))
    return next(named, "closed_form")
