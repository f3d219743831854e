"""From each earlier version of the format to the next, as JSON to JSON.

An upgrade only renames and reshapes. The schema then checks its result like any other file.
"""

from collections.abc import Callable
from typing import Any

from hglm import families
from hglm.saving.codec import expect, members, need

Upgrade = Callable[[Any], Any]


def _same(value: Any) -> Any:
    return value


def _untagged(value: Any, tag: str) -> dict[str, Any]:
    """Give the other members of an object whose "$" is `tag`."""
    fields = dict(expect(value, dict))
    need(fields.pop("$", None) == tag, f"expected a value of type {tag}")
    return fields


def _tag(value: Any) -> Any:
    return value.get("$") if type(value) is dict else None


def _nullable(item: Upgrade) -> Upgrade:
    return lambda value: None if value is None else item(value)


def _items(value: Any) -> list[Any]:
    if type(value) is not list:
        (value,) = members(_untagged(value, "tuple"), "items")
    return list(expect(value, list))


def _list(item: Upgrade) -> Upgrade:
    return lambda value: [item(x) for x in _items(value)]


def _row(*items: Upgrade) -> Upgrade:
    return lambda value: [item(x) for item, x in zip(items, _items(value), strict=True)]


def _map(item: Upgrade) -> Upgrade:
    def upgrade(value: Any) -> Any:
        keys, values = members(_untagged(value, "dict"), "keys", "values")
        return [[key, item(x)] for key, x in zip(_items(keys), _items(values), strict=True)]

    return upgrade


def _record(tag: str, /, **fields: Upgrade | tuple[str, Upgrade] | None) -> Upgrade:
    """Upgrade a record's fields. A renamed one has its new key too, and a dropped one has None."""

    def upgrade(value: Any) -> Any:
        upgraded = {}
        for key, item in _untagged(value, tag).items():
            need(key in fields, f"a {tag} has no {key!r:.40}")
            if (rule := fields[key]) is None:
                continue
            new_key, convert = rule if isinstance(rule, tuple) else (key, rule)
            upgraded[new_key] = convert(item)
        return upgraded

    return upgrade


def _number(value: Any) -> Any:
    return value.get("value") if _tag(value) == "float" else value


def _array(value: Any) -> Any:
    return _untagged(value, "array")


def _labels(value: Any) -> Any:
    if _tag(value) == "combinations":
        return _combinations(value)
    return _untagged(value, "labels")


_combinations = _record("combinations", levels=_list(_labels), codes=_list(_array), names=_same)
_table = _record("table", values=_array, index=_labels, columns=_labels)


def _constant(value: Any) -> Any:
    tag = "list" if type(value) is list else _tag(value)
    containers: dict[str, Upgrade] = {
        "list": _list(_constant),
        "tuple": _list(_constant),
        "dict": _map(_constant),
        "array": _array,
        "labels": _labels,
        "combinations": _labels,
        "series": _record("series", values=_array, index=_labels),
        "table": _table,
    }
    if tag not in containers:
        return value
    return {"$": "labels" if tag == "combinations" else tag, "of": containers[tag](value)}


_expression = _record(
    "Expression",
    text=_same,
    code=_same,
    columns=_items,
    state=("states", _map(_map(_constant))),
    kinds=("column_kinds", _items),
    orders=("category_orders", _map(_items)),
    rowwise=_same,
)
_coding = _record(
    "Coding",
    names=_items,
    picks=("positions", _nullable(_array)),
    matrix=("contrasts", _nullable(_array)),
)
_factor = _record(
    "Factor",
    expression=_expression,
    levels=_nullable(_labels),
    full=_coding,
    reduced=_nullable(_coding),
    support=("curve_points", _nullable(_array)),
)
_matrix_with_context = _record(
    "MatrixSpec",
    names=_items,
    factors=_list(_factor),
    blocks=("products", _list(_record("Block", term=_same, parts=("factors", _list(_items))))),
    context=_map(_same),
)


def _matrix(value: Any) -> Any:
    matrix = _matrix_with_context(value)
    need(not matrix.pop("context", None), "a matrix has constants of its own")
    return matrix


_grouping = _record(
    "GroupSpec",
    label=_same,
    factors=_items,
    levels=_labels,
    columns=_items,
    blocks=("correlated_columns", _list(_items)),
    matrices=_list(_matrix),
    order=("category_order", _nullable(_labels)),
    step=_number,
)
_sources = _record(
    "Sources",
    response_name=_same,
    response=_list(_expression),
    offsets=_list(_expression),
    options=("columns", _map(_same)),
)


def _design(value: Any) -> Any:
    arrays = _tag(value) == "ArraySpec"
    upgrade = _record(
        "ArraySpec" if arrays else "DesignSpec",
        formula=_same,
        sources=_sources,
        fixed=_matrix,
        groups=("groupings", _list(_grouping)),
        auxiliary=("dispersion_matrices", _map(_matrix)),
        context=_map(_constant),
    )
    return {"is": "array_design" if arrays else "formula_design", **upgrade(value)}


_FAMILIES = {
    "Gaussian": "gaussian",
    "Poisson": "poisson",
    "Binomial": "binomial",
    "Gamma": "gamma",
    "Tweedie": "tweedie",
    "NegativeBinomial": "negative_binomial",
    "InverseGaussian": "inverse_gaussian",
    "QuasiPoisson": "quasipoisson",
    "QuasiBinomial": "quasibinomial",
    "QuasiPower": "quasi_power",
    "OwnVariance": "own_variance",
}


def _family(value: Any) -> Any:
    # A family that the user had registered was saved under its class's name.
    names = {cls.__name__: name for name, cls in families.FAMILIES.items()} | _FAMILIES
    need(_tag(value) in names, f"{_tag(value)!r:.40} is not a registered family")
    fields = _untagged(value, _tag(value))
    return {
        "is": names[_tag(value)],
        "link": _untagged(fields.pop("link", None), "link").get("name"),
        "shape_estimated": fields.pop("free", False),
        **{key: _constant(item) for key, item in fields.items()},
    }


def _distribution(value: Any) -> Any:
    for tag, name in (("Normal", "normal"), ("Beta", "beta")):
        if value == {"$": tag}:
            return name
    return _record("Multiplicative", power=_number)(value)


_evidence = _record(
    "Evidence", weight=_array, experience=("mean", _array), z=("credibility", _array)
)
_term = _record(
    "FittedTerm",
    label=_same,
    levels=_labels,
    columns=_items,
    distribution=_distribution,
    covariance=_array,
    boundary=("on_boundary", _same),
    held=("dispersion_given", _same),
    modes=_array,
    errors=("standard_errors", _array),
    evidence=("experience", _nullable(_evidence)),
    structure=_same,
    order=None,  # The structure's name has it.
    rho=_number,
    variances=("level_variances", _nullable(_array)),
)
_parameter = _record(
    "Parameter",
    owner=_same,
    kind=_same,
    detail=_same,
    estimate=_number,
    error=("standard_error", _number),
)
_information = _record(
    "Hessian",
    parts=("entries", _list(_row(_array, _array, _array))),
    bases=_list(_row(_array, _same)),
)
_estimates = _record(
    "Estimates",
    family=_family,
    method=_same,
    integration=_same,
    nobs=("n_rows", _same),
    beta=("coefficients", _array),
    covariance=_array,
    separated=_array,
    scale=_number,
    scale_held=("scale_given", _same),
    shape_on_bound=("shape_on_boundary", _same),
    terms=_list(_term),
    parameters=("dispersion_parameters", _list(_parameter)),
    likelihoods=_record(
        "Likelihoods", conditional=_number, h=_number, marginal=_number, restricted=_number
    ),
    deviance=_number,
    effective_df=_number,
    n_parameters=("n_dispersion_parameters", _items),
    converged=_same,
    iterations=_same,
    hessian=("information", _nullable(_information)),
    renewed=("n_later_rows", _same),
)
_premiums = _record(
    "Premiums",
    model=("title", _same),
    multiplicative=_same,
    beta=("coefficients", _array),
    effects=_map(_array),
    tables=_map(_table),
    collective=_constant,
    within=_constant,
    between=_constant,
    nobs=("n_rows", _same),
    converged=_same,
    facts=_map(_same),
    matrices=("credibility_matrices", _nullable(_table)),
)
_posterior = _record(
    "Entropic",
    family=_family,
    beta=("coefficients", _array),
    errors=("monte_carlo_errors", _array),
    plain=("glm_coefficients", _array),
    scale=_number,
    draws=_table,
    classes=_nullable(_table),
    nobs=("n_classes", _same),
    sampler=_same,
    effective=("effective_draws", _number),
    pareto_k=_number,
    fault=_same,
)
_RESULTS = {
    "HGLMResults": ("hglm", _estimates),
    "CredibilityResults": ("credibility", _premiums),
    "ExactResults": ("exact_credibility", _premiums),
    "RegressionResults": ("regression_credibility", _premiums),
    "EntropicResults": ("entropic_credibility", _posterior),
}


def from_version_1(model: Any) -> Any:
    """Give the model in version 2."""
    old_kind, spec, estimates = members(model, "kind", "spec", "estimates")
    need(old_kind in _RESULTS, f"{old_kind!r:.40} is not a kind of result")
    kind, upgrade = _RESULTS[old_kind]
    design = _design(spec)
    # None stood for a function or a module. Expressions have np without being given it.
    context = design.pop("context", [])
    return {
        "kind": kind,
        "constants": [[name, value] for name, value in context if value is not None],
        "functions": [name for name, value in context if value is None and name != "np"],
        "design": design,
        "estimates": upgrade(estimates),
    }
