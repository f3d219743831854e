"""Gisler and Müller's two Swiss tables: classical and credibility tariffs side by side."""

import hglm
from hglm import credibility


def show(title, data, premiums, style):
    """Print premiums as a table of B by A."""
    table = data.assign(premium=premiums).pivot(index="B", columns="A", values="premium")
    print(f"\n{title}\n{table.loc[data['B'].unique()].to_string(float_format=style.format)}")


sizes = hglm.datasets.swiss_severity()
for estimator in ("least-squares", "simple"):
    fit = credibility.additive(
        "severity ~ (1 | A) + (1 | B)", sizes, weights="claims", estimator=estimator
    )
    show(f"Average claim, additive, {estimator}", sizes, fit.predict(sizes), "{:,.0f}")
print(fit.summary())

counts = hglm.datasets.swiss_large_claims()
for estimator in ("marginal-totals", "credibility"):
    fit = credibility.multiplicative(
        "claims ~ (1 | A) + (1 | B)", counts, exposure="exposure", within=1, estimator=estimator
    )
    rates = fit.predict(counts, exposure=1)
    show(f"Large-claim frequency, multiplicative, {estimator}", counts, rates, "{:.3%}")
print(fit.summary())
