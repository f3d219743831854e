"""A fit as plain tables, facts and notes, ready for any report."""

from functools import partial
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hglm.estimates import Estimates
from hglm.report.document import Document
from hglm.results.inference.dispersions import critical_value, dispersion_table, second_coefficients
from hglm.results.inference.reference import MOST_SHOWN_DF, df_text, t_pvalue, t_quantile

if TYPE_CHECKING:
    from hglm.results.fit import HGLMResults

_TITLE = "Hierarchical GLM"
# From this share of its columns, a smooth is held back more by its basis than by its penalty.
_NEARLY_FULL = 0.85
# With fewer levels, a normal test at 5% rejects over 6% of the time.
_FEW_LEVELS = 30
_SECOND_TITLES = {
    "inflation": "Log odds of an extra zero",
    "hurdle": "Log odds of a zero",
    "scale": "Log scale",
    "alpha": "Log alpha",
}


def summary(fit: "HGLMResults", alpha: float) -> Document:
    """Give what `summary` prints."""
    parts = _estimate_tables(fit, alpha)
    fixed = parts["Fixed effects"]
    for name, form in (
        ("z", "{:.2f}"),
        ("t", "{:.2f}"),
        ("P>|z|", "{:.3f}"),
        ("P>|t|", "{:.3f}"),
    ):
        if name in fixed:
            fixed[name] = fixed[name].map(form.format)
    if "df" in fixed:
        fixed["df"] = fixed["df"].map(df_text)
    parts["Smooths"]["edf"] = parts["Smooths"]["edf"].map("{:.2f}".format)
    for table in parts.values():
        if "pvalue" in table:
            table["pvalue"] = table["pvalue"].map("{:.3f}".format)
    return Document(_TITLE, facts(fit, rounded=True), parts, notes(fit))


def full_report(fit: "HGLMResults", alpha: float) -> Document:
    """Give what `export` writes: the same unrounded, with the effects, maps and warnings."""
    estimates = _estimate_tables(fit, alpha)
    effects = {f"Effects of {label}": table for label, table in fit.random_effects.items()}
    places = {t.label: t.coordinates for t in fit._estimates.terms if t.coordinates is not None}
    maps = [label for label, coordinates in places.items() if coordinates.shape[1] == 2]
    return Document(
        title=_TITLE,
        facts={"Formula": fit.formula} | facts(fit, rounded=False),
        tables=estimates | {"How the fit was made": fit.plan} | effects,
        notes=notes(fit),
        drawings={f"Map of {label}": partial(_draw_map, fit, label) for label in maps},
        warnings=fit._estimates.warnings,
        page_tables=dict(reversed(estimates.items())) | {"How the fit was made": fit.plan},
    )


def _estimate_tables(fit: "HGLMResults", alpha: float) -> dict[str, pd.DataFrame]:
    return {
        "Fixed effects": fixed_effects(fit, alpha)[: fit._spec.fixed.n_ordinary - fit._n_hidden],
        "Smooths": fit.smooths,
        **_second_table(fit, alpha),
        "Random effects": random_terms(fit._estimates),
        "Correlations": correlations(fit._estimates),
        "Dispersion parameters": dispersions(fit._estimates, alpha),
    }


def _second_table(fit: "HGLMResults", alpha: float) -> dict[str, pd.DataFrame]:
    """Tabulate the coefficients of a second predictor, if there is one."""
    if (second := fit._spec.second) is None:
        return {}
    own = second_coefficients(fit._estimates, fit._spec)
    df = np.array(fit._estimates.cluster_df)
    table = dispersion_table(own, float(t_quantile(alpha, df))).set_axis(list(second.fixed.names))
    table.insert(2, "pvalue", t_pvalue((table["estimate"] / table["se"]).to_numpy(), df))
    return {_SECOND_TITLES[second.role]: table}


def _draw_map(fit: "HGLMResults", label: str, figure: Any) -> None:
    fit.plot_map(label, figure.subplots())


def facts(fit: "HGLMResults", rounded: bool) -> dict[str, Any]:
    """List what was fitted, and how well."""
    e = fit._estimates
    event = fit._spec.sources.event
    second = fit._spec.second
    shape = "".join(f", {name} {value:.4g}" for name, value in fit.family_params.items())
    criteria = {
        "Quasi-log-likelihood" if e.by_moments else "Log-likelihood": fit.llf,
        "Restricted": fit.llf_restricted,
    }
    others = {"AIC": fit.aic, "BIC": fit.bic, "Conditional AIC": fit.conditional_aic}
    criteria |= {name: value for name, value in others.items() if not np.isnan(value)}
    return {
        "Response": fit._spec.response_name,
        **({"Event": f"{event[1]} (against {event[0]})"} if event else {}),
        "Family": e.family.name + shape,
        **(
            {second.role.capitalize() + " formula": second.formula.partition("~")[2].strip()}
            if second
            else {}
        ),
        "Link": e.family.link.name,
        "Method": fit.method,
        "Integration": e.integration,
        "Observations": e.nobs,
        **({"Clusters": e.n_clusters} if e.n_clusters else {}),
        "Converged": "yes" if e.converged else "NO",
        "Iterations": e.iterations,
        **_totals(fit, rounded),
        "Scale (fixed)" if e.scale_held else "Scale": e.scale,
        **({} if np.isnan(e.pearson_scale) else {"Pearson's scale": e.pearson_scale}),
        "Deviance" if e.family.has_deviance and not second else "-2 log f(y | v)": e.deviance,
        **{name: f"{value:.3f}" if rounded else value for name, value in criteria.items()},
    }


def _totals(fit: "HGLMResults", rounded: bool) -> dict[str, Any]:
    """Name the volumes, and set the fitted total against the actual one."""
    e = fit._estimates
    sources = fit._spec.sources
    if e.totals is None:
        return {}
    named = {option: column or "an array" for option, column in sources.options.items()}
    found: dict[str, Any] = {}
    if "exposure" in named:
        found |= {"Exposure": named["exposure"], "Total exposure": e.totals.exposure}
    if "weights" in named:
        found |= {"Weights": named["weights"], "Total weight": e.totals.weight}
    offsets = [expression.text for expression in sources.offsets]
    if "offset" in named:
        offsets.append(named["offset"])
    if offsets:
        found["Offset"] = " + ".join(offsets)
    if e.family.has_cuts:  # A total of scores would mean little.
        return found
    found["Weighted response" if "weights" in named else "Total response"] = e.totals.actual
    if e.loading.cap is not None:
        found |= {"Cap": e.loading.cap, "Rows capped": e.loading.n_capped}
    found |= e.loading.parts
    found["Fitted / actual"] = f"{fit.balance:.4f}" if rounded else fit.balance
    return found


def fixed_effects(fit: "HGLMResults", alpha: float = 0.05) -> pd.DataFrame:
    """Tabulate the coefficients with their Wald tests and intervals."""
    bounds = fit.conf_int(alpha)
    statistic = "z" if fit.ddf == "normal" else "t"
    return pd.DataFrame(
        {
            "coef": fit.params,
            "std err": fit.bse,
            statistic: fit.tvalues,
            f"P>|{statistic}|": fit.pvalues,
            f"[{alpha / 2:g}": bounds[0],
            f"{1 - alpha / 2:g}]": bounds[1],
            **({"df": fit.df} if statistic == "t" and _common_df(fit) is None else {}),
        }
    )


def _common_df(fit: "HGLMResults") -> float | None:
    """Give the degrees of freedom if all coefficients share them, so that they need no column."""
    distinct = fit.df.dropna().round(1).unique()
    return float(distinct[0]) if len(distinct) == 1 else None


def random_terms(estimates: Estimates) -> pd.DataFrame:
    """Tabulate each term's distribution and dispersion, one row for each of its columns."""
    rows = [
        (
            term.label,
            column,
            term.kind.name or term.distribution.name,
            len(term.levels),
            variance,
            np.sqrt(term.distribution.variance(variance) if variance else 0.0),
        )
        for term in estimates.all_terms
        for column, variance in zip(term.columns, term.covariance.diagonal(), strict=True)
    ]
    columns = ["term", "effect", "distribution", "levels", "lambda", "std dev"]
    return pd.DataFrame(rows, columns=columns).set_index("term")


def correlations(estimates: Estimates) -> pd.DataFrame:
    """Tabulate the correlations between the effects of a level."""
    rows = []
    for term in estimates.all_terms:
        spread = np.sqrt(term.covariance.diagonal())
        for a, b in combinations(range(len(spread)), 2):
            if term.covariance[a, b]:
                correlation = term.covariance[a, b] / (spread[a] * spread[b])
                rows.append((term.label, term.columns[a], term.columns[b], correlation))
    return pd.DataFrame(rows, columns=["term", "effect", "with", "correlation"]).set_index("term")


def dispersions(estimates: Estimates, alpha: float = 0.05) -> pd.DataFrame:
    """Tabulate the dispersion parameters whose standard errors came with the fit."""
    known = [parameter for parameter in estimates.parameters if parameter.error is not None]
    return dispersion_table(known, critical_value(alpha))


def notes(fit: "HGLMResults") -> list[str]:
    """List what a reader must know before trusting the numbers."""
    e = fit._estimates
    plan = e.plan
    names = pd.Index(fit._spec.fixed.names)
    ordinary = names[: fit._spec.fixed.n_ordinary]
    smooths = fit.smooths
    can_widen = np.array([x.can_widen for x in fit._spec.fixed.smooths for _ in x.curves], bool)
    second = second_coefficients(e, fit._spec)
    lists = {
        "On the boundary (zero, singular or at a limit)": fit.boundary,
        "Dispersion given, not estimated": [term.label for term in e.all_terms if term.held],
        "Restricted, not estimated": [] if e.restricted is None else names[e.restricted],
        "Aliased, with no coefficient": [
            *ordinary[np.isnan(e.beta[: len(ordinary)])],
            *(parameter.name for parameter in second if np.isnan(parameter.estimate)),
        ],
        "Separated, with no finite estimate": names[e.separated],
        "Close to the size of its basis, so try a larger k": smooths.index[
            (smooths["edf"] > _NEARLY_FULL * smooths["most"]) & (smooths["most"] > 4) & can_widen
        ],
    }
    lines = [f"The effects were updated with {e.renewed:,} later rows."] * bool(e.renewed)
    if e.selection is not None:
        lines.append(
            f"{e.selection['kept'].sum():,} of {e.selection['evidence'].count():,} candidate terms "
            "were chosen on these rows. The p-values and intervals take no account of that "
            "selection, so they overstate the evidence."
        )
    if plan.moments:
        lines.append(
            f"The dispersions are {'partly ' * (plan.scale.value == 'blend')}from moments (Pearson "
            "residuals), rather than from the likelihood. Pearson's scale is "
            f"{e.pearson_scale:.4g}, and the likelihood's is {e.likelihood_scale:.4g}."
        )
        lines.append(plan.criteria.reason)
    if e.likelihood_error is not None:
        lines.append(
            "The solver was iterative. The log-likelihoods have a Monte Carlo error of "
            f"{e.likelihood_error:.2g}."
        )
    if plan.corrected:
        lines.append(
            "Laplace's approximation is corrected for thin levels (those with little data)."
        )
    if any(term.posterior for term in e.all_terms):
        lines.append(
            "Predictions are posterior means: they average over the uncertainty in the random "
            "effects."
        )
    if fit.cov_type == "marginal":
        lines.append("The standard errors allow for the uncertainty of the dispersions.")
    if fit.cov_type == "cluster":
        lines.append("The coefficients' standard errors are cluster-robust.")
    if fit.ddf == "clusters":
        lines.append(f"The tests and intervals have {e.n_clusters - 1:,} degrees of freedom.")
    elif fit.ddf != "normal":
        author = "Satterthwaite's" if fit.ddf == "satterthwaite" else "Kenward and Roger's"
        common = _common_df(fit)
        number = "" if common is None or common > MOST_SHOWN_DF else f"{common:g} "
        beyond = f", over {MOST_SHOWN_DF:,} for each" * (common is not None and not number)
        lines.append(f"The tests and intervals have {author} {number}degrees of freedom{beyond}.")
    elif any(len(term.levels) < _FEW_LEVELS and not term.held for term in e.terms):
        lines.append(
            "The tests use the normal distribution, which is optimistic with so few levels: the "
            "p-values may be too small."
        )
    if e.loading.parts:
        lines.append("The loading is in the predictions and the tariff, not in the coefficients.")
    lines += [f"{title}: {', '.join(own)}." for title, own in lists.items() if len(own)]
    return lines if e.converged else ["The fit did NOT converge: these are not estimates.", *lines]
